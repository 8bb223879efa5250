"""What a layer can learn. Each correction is bounded, fits any size, and starts as the identity."""

from collections.abc import Callable
from typing import Any

from unfolded_sbl.corrections.gains import Gains
from unfolded_sbl.corrections.prior import Prior
from unfolded_sbl.corrections.scalars import Damping, EpsilonOffset

# A name in `learn`, which is also the layer's argument, and how to make one for each of n layers.
CORRECTIONS: dict[str, Callable[[int], list[Any]]] = {
    "damping": lambda n: [Damping() for _ in range(n)],
    "epsilon": lambda n: [EpsilonOffset() for _ in range(n)],
    "gains": Gains.stack,
    "prior": Prior.stack,
}

__all__ = ["CORRECTIONS", "Damping", "EpsilonOffset", "Gains", "Prior"]
