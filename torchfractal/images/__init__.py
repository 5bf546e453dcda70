"""Images on their way in and out: checks, Pillow, files and PSNR."""
