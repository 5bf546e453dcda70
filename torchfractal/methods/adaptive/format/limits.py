"""The numbers that shape a tree."""

LARGEST = 64

# A residual keeps at most this many frequencies each way, and ends at one of these anti-diagonals.
MAX_FREQUENCIES = 32
LAST_DIAGONAL = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 30, 38)

MAP_SIZES = (32, 16, 8, 4)  # of the leaves that may have a fractal term
POOL = 128  # domains that each of them chooses from
PASSES = 5  # of the maps; more would make files of the same PSNR about 0.2% smaller
LUMA = POOL  # the domain of a chroma leaf that takes the decoded luma under it

# A residual's lowest frequencies, up to this anti-diagonal, may go through a secondary transform: one of the
# learned bases, after one of the square's symmetries.
SECONDARY_DIAGONAL, BASES, SYMMETRIES = 10, 8, 8

# With perceptual weights, a leaf's step is the file's times
# 2 ** ((step_scale − NEUTRAL_STEP_SCALE) / STEP_SCALES_PER_OCTAVE).
STEP_SCALE_COUNT, NEUTRAL_STEP_SCALE, STEP_SCALES_PER_OCTAVE = 12, 4, 3
