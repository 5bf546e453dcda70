"""Slow versions that the fast ops are compared with."""


def transformed(blocks, isometry):
    if isometry & 4:
        blocks = blocks.mT
    if isometry & 2:
        blocks = blocks.flip(-1)
    return blocks.flip(-2, -1) if isometry & 1 else blocks
