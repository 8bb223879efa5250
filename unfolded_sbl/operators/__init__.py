"""Ways to hold `A`. Wherever a matrix goes, an operator goes too."""

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.basis import DCT
from unfolded_sbl.operators.convert import as_operator
from unfolded_sbl.operators.dense import Dense
from unfolded_sbl.operators.fourier import Convolution, PartialFourier
from unfolded_sbl.operators.function import Function
from unfolded_sbl.operators.kronecker import Kronecker
from unfolded_sbl.operators.layout import Layout
from unfolded_sbl.operators.product import Product
from unfolded_sbl.operators.sparse import Sparse
from unfolded_sbl.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "Convolution",
    "Dense",
    "Function",
    "Kronecker",
    "Layout",
    "Operator",
    "PartialFourier",
    "Product",
    "Sparse",
    "Transform",
    "Wavelet",
    "as_operator",
]
