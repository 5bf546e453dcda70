"""What the lossless coder's bytes mean. This is frozen, and imports nothing from ``encoder``."""
