"""Ways to hold `A`. Wherever a matrix goes, an operator goes too."""

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.dense import Dense, as_operator
from unfolded_sbl.operators.fourier import Convolution, PartialFourier
from unfolded_sbl.operators.kronecker import Kronecker

__all__ = [
    "Convolution",
    "Dense",
    "Kronecker",
    "Operator",
    "PartialFourier",
    "Transform",
    "as_operator",
]
