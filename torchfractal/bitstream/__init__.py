"""Bytes: the container, fixed-width fields and the entropy coder. Parsing uses integers only."""
