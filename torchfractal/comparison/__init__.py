"""Measuring and drawing the adaptive coder beside other codecs. Not public API."""
