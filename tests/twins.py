"""Holding a kernel to the tensor code that it speeds up."""

from torchfractal.ops.dispatch import without_kernels


def twins(job):
    """What ``job()`` gives with kernels, and what it gives without."""
    compiled = job()
    with without_kernels():
        return compiled, job()
