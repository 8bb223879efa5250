"""The tuned path. It gives what the readable layers give."""

from unfolded_sbl.fast.dispatch import can_run, can_train, run, run_until, step_of
from unfolded_sbl.fast.fused import fused_formulas
from unfolded_sbl.fast.products import Product
from unfolded_sbl.fast.unrolled import estimates

__all__ = [
    "Product",
    "can_run",
    "can_train",
    "estimates",
    "fused_formulas",
    "run",
    "run_until",
    "step_of",
]
