"""A hint to the C allocator, without which a fifth of decoding time goes to page faults."""

import functools

import numpy as np


@functools.cache
def expect_large_blocks() -> None:
    """Make glibc reuse freed memory between calls, instead of handing it back to the system each time.

    It keeps twice the largest block freed so far, counting blocks under 32 MiB. So free one that large; it is
    never touched, and any tensor of its size would have the same effect. Other allocators take no notice.
    """
    np.empty(31 << 20, np.uint8)
