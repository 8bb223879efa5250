"""Sources between the grid points: how many, where, and how surely."""

from unfolded_sbl.sources.find import Sources, find_sources

__all__ = ["Sources", "find_sources"]
