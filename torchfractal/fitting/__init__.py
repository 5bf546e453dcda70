"""Fitting models to a collection of images."""
