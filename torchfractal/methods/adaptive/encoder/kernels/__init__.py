"""Compiled forms of the encoder's tensor ops, for the CPU. They import no torch."""
