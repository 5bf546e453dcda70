"""Searches for the best domain of each range: the exhaustive one, and approximate ones that shortlist."""

from torchfractal.ops.matching.branch_and_bound import Matches
from torchfractal.ops.matching.exhaustive import search

__all__ = ["Matches", "search"]
