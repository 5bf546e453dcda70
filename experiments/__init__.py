"""Measurements: the benchmarks, the papers' tables, and the scripts that fit what the package ships."""
