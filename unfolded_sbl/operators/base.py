"""What every operator offers: `A` for the user, and its unitary transform for the algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded_sbl.operators.layout import Layout
from unfolded_sbl.operators.platform import full_precision, require_memory
from unfolded_sbl.tensors import (
    ArrayLike,
    as_tensor,
    dtype_of,
    is_concrete,
    keeping_field,
    precision_of,
    require_finite,
)


class Transform(ABC):
    """`A / column_norms = U Φ`, where U has orthonormal columns and Φ = ΛV has K orthogonal rows.

    Every method acts on the last axis.

    Examples:
        >>> A = usbl.operators.Dense([[3.0, 0, 0], [0, 2, 0]])
        >>> A.transform(torch.float32, normalize=False).spectrum.sort().values
        tensor([4., 9.])
    """

    shape: tuple[int, int]  # of A, less any rows that normalising drops
    spectrum: Tensor  # λp, the diagonal of ΦΦᴴ: (K,)
    column_norms: Tensor  # (N,), or (1,) when all are equal; ones unless normalised
    rank_one = False  # whether normalising has left several columns that are all alike

    @abstractmethod
    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`Uᴴy`, and the energy of `y` that U does not span, of shape (..., 1)."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """`Φx`."""

    @abstractmethod
    def adjoint(self, s: Tensor) -> Tensor:
        """`Φᴴs`."""

    def columns_at(self, entries: Tensor, dtype: torch.dtype) -> Tensor:
        """Φ's columns at `entries (n,)` as rows, `(n, K)`, behind any axis of matrices."""
        shape = (*self.spectrum.shape[:-2], len(entries), self.shape[1])
        spikes = self.spectrum.new_zeros(shape, dtype=dtype)
        return self.forward(spikes.scatter_(-1, entries[:, None].expand(*shape[:-1], 1), 1))

    def coupling(self, s: Tensor) -> Tensor | None:
        """The off-diagonal part of ΦΦᴴ times `s`: zero, but with a gradient when `A` is learned.

        The algorithm's output does not depend on the choice of U. So U is held fixed, and what
        a change of `A` does is followed to first order through ΦΦᴴ. That is the exact gradient,
        and unlike the SVD's own it never divides by a gap between singular values.
        """
        return None

    def gram(self, s: Tensor) -> Tensor:
        """`ΦΦᴴs`."""
        coupled = self.coupling(s)
        return self.spectrum * s if coupled is None else self.spectrum * s + coupled

    def solve(self, z: Tensor, tau_x: Tensor, tau_s: Tensor) -> Tensor:
        """`(τx ΦΦᴴ + σ²)⁻¹ z`, given that inverse's diagonal `tau_s`."""
        s = tau_s * z
        coupled = self.coupling(s)
        return s if coupled is None else s - tau_x * tau_s * coupled


class Operator(nn.Module, ABC):
    """A linear map of shape `(M, N)`. `operator(x)` is `A x` along the last axis.

    Plain data is copied, and factorised once. A parameter, or a tensor that requires gradients,
    is followed instead: it receives gradients, and is factorised again whenever it has changed.

    Examples:
        >>> A = usbl.operators.Dense(torch.tensor([[1.0, 2, 0], [0, 1, 1]]))
        >>> A(torch.ones(3)), A.adjoint(torch.ones(2)), A.shape
        (tensor([3., 2.]), tensor([1., 3., 1.]), (2, 3))
    """

    layout: Layout | None = None  # where the entries of x lie, if the operator knows
    __array_ufunc__ = None  # so that NumPy leaves `array @ operator` to us

    def __init__(self, shape: tuple[int, int], values: Tensor) -> None:
        """`values` is the one tensor that defines the map: a matrix, or a kernel."""
        super().__init__()
        self.shape = shape
        self.dtype = values.dtype
        self.device = values.device
        self.followed = isinstance(values, nn.Parameter) or values.requires_grad
        self.values = values if self.followed else _copy(values)
        self._factorised_values: Tensor | None = None
        self._transforms: dict[tuple[torch.dtype, bool], Transform] = {}

    @abstractmethod
    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        """`A x`. Both arguments have the same precision."""

    @abstractmethod
    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        """The transform of `A`, or with `normalize` of `A` with unit-norm columns."""

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        """`Aᴴy`. Unless a subclass knows better it is `ΦᴴUᴴy`, at the price of a factorisation."""
        transform = self.transform(precision_of(y.dtype), normalize=False)
        y = y.to(torch.promote_types(y.dtype, values.dtype))
        return transform.adjoint(transform.rotate(y)[0])

    @property
    def has_transform(self) -> bool:
        """Whether `transform` is affordable. Asking costs nothing."""
        return True

    def forward(self, x: ArrayLike) -> Tensor:
        return self.multiply(*self._operands(x, "x", self.shape[1], "columns"))

    def adjoint(self, y: ArrayLike) -> Tensor:
        """`Aᴴy` along the last axis.

        Examples:
            >>> usbl.operators.Dense(torch.tensor([[1j, 2]])).adjoint(torch.ones(1))
            tensor([0.-1.j, 2.+0.j])
        """
        return self.multiply_adjoint(*self._operands(y, "y", self.shape[0], "rows"))

    def __matmul__(self, other: "ArrayLike | Operator") -> Any:
        """The product as an operator, which is never formed. With a vector, `A x`."""
        from unfolded_sbl.operators.product import Product  # it builds on this module

        return self(other) if getattr(other, "ndim", 2) == 1 else Product(self, other)

    def __rmatmul__(self, other: ArrayLike) -> "Operator":
        from unfolded_sbl.operators.product import Product

        return Product(other, self)

    def matrix(self) -> Tensor:
        """`A` written out in full.

        Examples:
            >>> usbl.operators.Convolution(torch.tensor([2.0, 1])).matrix()
            tensor([[2., 1.],
                    [1., 2.]])
        """
        require_memory((max(self.shape), self.shape[1]), self.dtype.itemsize)
        return self(torch.eye(self.shape[1], dtype=precision_of(self.dtype), device=self.device)).T

    def transform(self, precision: torch.dtype, normalize: bool) -> Transform:
        """The factorisation, made on first use and kept while `A` stays the same."""
        if self.followed:
            if not is_concrete(self.values):
                return self._factorise_now(precision, normalize)
            now = self._fingerprint()
            require_finite(now, "A")
            if now.requires_grad and torch.is_grad_enabled():
                return self._factorise_now(precision, normalize)
            # Compare contents: a write through `.data` leaves no other trace.
            if self._factorised_values is None or not self._factorised_values.equal(now):
                self._transforms, self._factorised_values = {}, _copy(now)
        key = (precision, normalize)
        if key in self._transforms:
            return self._transforms[key]
        if not is_concrete(self.values):
            return self._factorise_now(precision, normalize)
        # What is kept must serve later calls too, whatever mode this one is in.
        with torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
            transform = self.factorise(self._values_in(precision).detach(), normalize)
        return self._transforms.setdefault(key, transform)

    def _factorise_now(self, precision: torch.dtype, normalize: bool) -> Transform:
        if torch.compiler.is_compiling():  # a graph cannot hold the backends' switches
            return self.factorise(self._values_in(precision), normalize)
        with full_precision(self.device):
            return self.factorise(self._values_in(precision), normalize)

    def _fingerprint(self) -> Tensor:
        """A tensor that changes whenever `A` does, and requires a gradient if `A` does."""
        return self.values

    def _operands(self, given: ArrayLike, name: str, size: int, axis: str) -> tuple[Tensor, Tensor]:
        tensor = as_tensor(given, name).to(self.device)
        if tensor.shape[-1:] != (size,):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)} but A has {size} {axis}")
        precision = precision_of(self.dtype, tensor.dtype)
        return self._values_in(precision), tensor.to(dtype_of(precision, tensor.is_complex()))

    def _values_in(self, precision: torch.dtype) -> Tensor:
        return self.values.to(self.device, dtype_of(precision, self.values.is_complex()))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        cast = keeping_field(fn)
        target = cast(torch.empty(0, dtype=self.dtype, device=self.device))
        if (target.dtype, target.device) != (self.dtype, self.device):
            self.dtype, self.device = target.dtype, target.device
            self._transforms, self._factorised_values = {}, None
        return super()._apply(cast, recurse)

    def __getstate__(self) -> dict[str, Any]:
        # `map_location` moves tensors only, so the device travels as one.
        return super().__getstate__() | {"_on_device": torch.empty(0, device=self.device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        marker = state.pop("_on_device", None)
        super().__setstate__(state)
        if marker is None:  # pickled by release 0.1
            spectra = (transform.spectrum for transform in self._transforms.values())
            marker = next(spectra, self.values)
        self.device = marker.device

    def extra_repr(self) -> str:
        return f"{self.shape[0]}×{self.shape[1]}, {self.dtype}"


def _copy(values: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return values.detach().resolve_conj().clone()


def defining_values(values: ArrayLike, name: str, ranks: tuple[int, ...]) -> Tensor:
    """`values` as a tensor, checked to be fit to define an operator."""
    tensor = as_tensor(values, name)
    if tensor.ndim not in ranks or tensor.numel() == 0:
        expected = " or ".join(f"{rank}-D" for rank in ranks)
        raise ValueError(
            f"{name} must be {expected} and not empty, but has shape {tuple(tensor.shape)}"
        )
    if is_concrete(tensor):
        require_finite(tensor, name)
        if not (tensor[..., 0].any() or tensor.any()):  # the first look mostly settles it
            raise ValueError(f"{name} is all zero, so y says nothing about x")
    return values if isinstance(values, nn.Parameter) else tensor
