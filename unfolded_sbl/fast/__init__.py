"""The tuned path. It gives what the readable layers give."""

from unfolded_sbl.fast.dispatch import can_run, run, run_until, step_of
from unfolded_sbl.fast.fused import fused_formulas
from unfolded_sbl.fast.products import Product

__all__ = ["Product", "can_run", "fused_formulas", "run", "run_until", "step_of"]
