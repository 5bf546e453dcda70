"""Compiled forms of the format's tensor ops, for the CPU. They import no torch."""
