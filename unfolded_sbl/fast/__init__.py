"""The tuned inference path. It gives what the readable layers give, where no gradient is needed."""

from unfolded_sbl.fast.dispatch import can_run, run, run_until, step_of
from unfolded_sbl.fast.products import Product

__all__ = ["Product", "can_run", "run", "run_until", "step_of"]
