"""Pixels in memory: pictures, their sample types, colours, views and PSNR."""
