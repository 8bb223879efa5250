"""Sparse recovery from `y = Ax + w` with UTAMP-SBL, as a solver and as a PyTorch layer."""

from unfolded_sbl import baselines, operators
from unfolded_sbl.layer import UTAMPSBLLayer
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import recover, utamp_sbl
from unfolded_sbl.sources import find_sources

__version__ = "0.1.0"

__all__ = [
    "Result",
    "Stage",
    "Status",
    "UTAMPSBLLayer",
    "UnfoldedSBL",
    "baselines",
    "find_sources",
    "operators",
    "recover",
    "utamp_sbl",
]
