"""Measuring and drawing the adaptive coder beside other codecs: by PSNR, and by a model's outputs."""
