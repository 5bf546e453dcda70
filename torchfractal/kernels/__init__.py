"""Compiled loops over NumPy arrays, for the CPU. They import no torch.

Each speeds up a tensor op, which remains the definition; ``ops/dispatch.py`` chooses between the two.
"""
