"""`A @ B`, applied one factor after the other."""

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.basis import Basis
from unfolded_sbl.operators.convert import as_operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.operators.matrix_free import MatrixFree, is_small
from unfolded_sbl.tensors import ArrayLike, precision_of


class Product(MatrixFree):
    """`left @ right`, where each is a matrix or an operator. x has the layout of `right`.

    Examples:
        >>> A = torch.randn(10, 64) @ usbl.operators.DCT((8, 8))
        >>> type(A).__name__, A.shape, A.layout.bands
        ('Product', (10, 64), ((8, 8),))
    """

    def __init__(self, left: ArrayLike | Operator, right: ArrayLike | Operator) -> None:
        left, right = as_operator(left), as_operator(right)
        if left.shape[1] != right.shape[0]:
            raise ValueError(
                f"cannot multiply shapes {left.shape} and {right.shape}: the first needs as many "
                "columns as the second has rows, and an image counts as all its pixels"
            )
        if matrix_count(left) is not None or matrix_count(right) is not None:
            raise ValueError(
                "a product of operators cannot hold a matrix for each sample; solve the samples "
                "one by one, or multiply the arrays beforehand"
            )
        # A basis is made on the CPU, and goes wherever its partner is.
        device = right.device if left.device.type == "cpu" else left.device
        dtype = torch.promote_types(left.dtype, right.dtype)
        super().__init__((left.shape[0], right.shape[1]), dtype, device)
        self.left, self.right, self.layout = left.to(device), right.to(device), right.layout
        self.followed = any(part.followed for part in self.modules() if isinstance(part, Operator))

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return self.left(self.right(x))

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    @property
    def has_transform(self) -> bool:
        return is_small(self.shape) or (isinstance(self.right, Basis) and self.left.has_transform)

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        if is_small(self.shape) or not isinstance(self.right, Basis):
            return super().factorise(values, normalize)
        left = self.left.transform(precision_of(values.dtype), normalize=False)
        return _TransformInBasis(left, self.right, normalize)


class _TransformInBasis(Transform):
    """A basis leaves U and the spectrum as they are. All columns are divided by their RMS norm."""

    def __init__(self, left: Transform, basis: Basis, normalize: bool) -> None:
        self.left, self.basis, self.shape = left, basis, left.shape
        energy = left.spectrum.sum(0, keepdim=True) / self.shape[1]
        self.column_norms = energy.sqrt() if normalize else torch.ones_like(energy)
        self.spectrum = left.spectrum / self.column_norms.square()

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.left.rotate(y)

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.basis.synthesise(x)) / self.column_norms

    def adjoint(self, s: Tensor) -> Tensor:
        return self.basis.analyse(self.left.adjoint(s / self.column_norms))

    def coupling(self, s: Tensor) -> Tensor | None:
        coupled = self.left.coupling(s)
        return None if coupled is None else coupled / self.column_norms.square()
