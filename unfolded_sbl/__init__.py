"""Sparse recovery from `y = Ax + w` with UTAMP-SBL, as a solver and as a PyTorch layer."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from unfolded_sbl.moved import Redirect

__version__ = "0.1.0"

sys.meta_path.append(Redirect())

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

# Each name loads on first use, since torch takes seconds and `--help` has no need of it.
_MODULES = {
    "Result": "result",
    "Stage": "result",
    "Status": "result",
    "UTAMPSBLLayer": "layer",
    "UnfoldedSBL": "network",
    "find_sources": "sources",
    "recover": "solvers",
    "utamp_sbl": "solvers",
}

if TYPE_CHECKING:
    from unfolded_sbl import baselines, operators
    from unfolded_sbl.layer import UTAMPSBLLayer
    from unfolded_sbl.network import UnfoldedSBL
    from unfolded_sbl.result import Result, Stage, Status
    from unfolded_sbl.solvers.paper import utamp_sbl
    from unfolded_sbl.solvers.recover import recover
    from unfolded_sbl.sources import find_sources
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
