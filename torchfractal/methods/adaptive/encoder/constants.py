"""The constants of the encoder's rate model, which its tensor ops and their kernels share.

Everything is in units of the quantizer step, so an RD cost is in squared steps.
"""

# These were tuned on the training images.
QUIET, PER_NEIGHBOUR = 0.08, 0.125  # the expected magnitude among zeros, and what each neighbour adds

NEGLIGIBLE = 0.6  # a block with less energy than this cannot pay for even one coefficient

# When a residual is quantized again, it is drawn this far towards its last value, or the closed loop would
# never settle.
STICKINESS = 0.3

# The search sees a better picture than the decoder will, so its gains are a little high.
GAIN_SHRINK = 0.97

FULLY_COMPARED = 8  # the largest blocks whose every pixel the search reads
MARGIN = 56  # no domain lies further than this outside its range

# Secondary transforms are compared by an estimate of their bits. Each coefficient is either dropped, or costs
# about this much more than the logarithm of its energy. Later ones lengthen the residual, so count for more.
SIGNIFICANCE_BITS, LATENESS, SECONDARY_BIT = 4.0, 0.5, 0.12
# That logarithm is a float's bits read as an integer: exact at powers of two, and linear between them.
OCTAVES_PER_PATTERN, EXPONENT_BIAS = 2.0**-23, 127

BEYOND = 0.7  # the frequency at which the error beyond a large block's coded ones is weighted

# The survey's λ, the magnitude at which it takes a coefficient to be coded, and the error that this then
# leaves. They were chosen by cross-validation on the training images.
SURVEY_BIT, SURVEY_THRESHOLD, SURVEY_ERROR = 0.15, 0.7, 0.1
