"""One-call solvers: NumPy in gives NumPy out, tensors in give tensors out."""

from unfolded_sbl.solvers.paper import utamp_sbl

__all__ = ["utamp_sbl"]
