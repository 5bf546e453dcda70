"""The numbers that shape a tree."""

LARGEST = 64

# A residual keeps at most this many frequencies each way, and ends at one of these anti-diagonals.
MAX_FREQUENCIES = 32
LAST_DIAGONAL = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 30, 38)

MAP_SIZES = (32, 16, 8, 4)  # of the leaves that may have a fractal term
POOL = 128  # domains that each of them chooses from
PASSES = 5  # of the maps; more would make files of the same PSNR about 0.2% smaller
