"""One-call solvers: NumPy in gives NumPy out, tensors in give tensors out."""

from unfolded_sbl.solvers.paper import utamp_sbl
from unfolded_sbl.solvers.recover import recover

__all__ = ["recover", "utamp_sbl"]
