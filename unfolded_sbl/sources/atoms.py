"""The user's `atom`, checked, with columns of unit norm and their derivatives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from unfolded_sbl.tensors import ArrayLike, abs2, as_tensor, dtype_of, require_finite, safe_norm

HALF_POWER = 0.5  # columns whose squared correlation is higher lie within one beam
# A float32 may have blurred a position that is far from zero, or never have met it. Past this
# error the noise in y has to tell, or every source would pass for rounding.
MOST_ROUNDING = 1e-3


class _Rounding(TorchFunctionMode):
    """Notes the coarsest floats in use: a float64 result may rest on a float32 `1j * arange(M)`."""

    eps = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in args:
            if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
                self.eps = max(self.eps, torch.finfo(value.dtype).eps)
        return func(*args, **(kwargs or {}))


class Atoms:
    """Positions here are always `(K, D)` in float64, whatever the user's function takes."""

    def __init__(self, atom: Callable[[Tensor], Tensor], candidates: ArrayLike, y: Tensor) -> None:
        if not callable(atom):
            raise ValueError(
                f"atom must be a function from positions to columns, not {type(atom).__name__}; "
                "for a fixed matrix use recover(A, y)"
            )
        device = candidates.device if isinstance(candidates, Tensor) else y.device
        given = _checked_candidates(candidates).to(device)
        self.atom, self.position_shape, self.y_shape = atom, given.shape[1:], tuple(y.shape)
        positions = given.reshape(len(given), -1).double()
        self.low, self.high = positions.aminmax(dim=0)
        self.span = self.high - self.low

        self.precision = torch.float64
        with _Rounding() as rounding:
            try:
                columns = self._call(positions)
            except RuntimeError:  # a product with a float32 matrix takes no float64
                self.precision = torch.float32
                columns = self._first_call_in_float32(positions)
        require_finite(columns, "atom(candidates)")
        self.dtype = dtype_of(torch.float64, columns.is_complex() or y.is_complex())
        self.eps = max(rounding.eps, torch.finfo(columns.dtype).eps, torch.finfo(y.dtype).eps)

        peaks = columns.abs().amax(0)  # a candidate that no sensor sees is left out
        self.candidates = positions[peaks > torch.finfo(torch.float64).eps * peaks.max()]
        if not len(self.candidates):
            raise ValueError("atom(candidates) is all zeros; are the candidates in atom's units?")
        self.grid = self.columns(self.candidates)[0]

    def columns(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Unit columns `(M, K)`, and the norms `(1, K)` that they had."""
        columns = self._call(positions).to(self.dtype)
        norms = safe_norm(columns, 0)
        return columns / norms, norms

    def slopes(self, positions: Tensor, A: Tensor, norms: Tensor) -> Tensor:
        """`(M, K, D)`: how the unit columns `A` turn, as a coordinate moves by its span."""
        # Column k depends on position k alone, so one pass serves all the sources.
        slopes = torch.stack([self._slope(positions, move) for move in self.span.diag()], -1)
        # A cusp, such as a distance of zero, has no slope.
        slopes = slopes.where(slopes.isfinite(), 0).to(self.dtype) / norms[..., None]
        return slopes - A[..., None] * (A.conj()[..., None] * slopes).sum(0)

    def overlap_with_earlier(self, positions: Tensor) -> Tensor:
        """`(K,)`: each column's highest squared correlation with one before it."""
        A = self.columns(positions)[0]
        return abs2(A.mH @ A).tril(-1).amax(1)

    def rounding(self) -> float:
        """The relative error of a column from rounding: of its entries, and of its position."""
        some = self.candidates[:: 1 + len(self.candidates) // 16]
        turns = torch.linalg.vector_norm(self.slopes(some, *self.columns(some)), dim=0)
        spans_from_zero = (some.abs() / self.span).where(self.span > 0, 0)
        return min(self.eps * (1 + float((turns * spans_from_zero).sum(1).max())), MOST_ROUNDING)

    def _slope(self, positions: Tensor, move: Tensor) -> Tensor:
        try:
            with forward_ad.dual_level():
                dual = forward_ad.make_dual(positions.clone(), move.repeat(len(positions), 1))
                slope = forward_ad.unpack_dual(self._call(dual)).tangent
        except NotImplementedError:  # a few functions, such as cdist, have no forward derivative
            step = self.eps**0.5
            ahead, behind = self._call(positions + step * move), self._call(positions - step * move)
            return (ahead - behind) / (2 * step)
        if slope is None:
            raise ValueError(
                "atom's columns have no derivative in the positions; compute them in torch, "
                "without NumPy, detach(), item() or rounding to an index"
            )
        return slope

    def _call(self, positions: Tensor) -> Tensor:
        given = positions.to(self.precision, copy=True).reshape(-1, *self.position_shape)
        columns, expected = self.atom(given), (self.y_shape[-1], len(given))
        if isinstance(columns, Tensor) and columns.shape == expected:
            return columns
        shape = tuple(getattr(columns, "shape", ()))
        advice = "give one column for each position, with a row for each measurement"
        if not isinstance(columns, Tensor):
            advice = "write it in torch, which supplies its derivatives"
        elif shape == expected[::-1]:
            advice = "return the transpose"
        elif shape == (*self.y_shape[-2:-1], len(given)):
            advice = "measurements go last in y, so pass y.T"
        raise ValueError(
            f"atom turned positions of shape {tuple(given.shape)} into a {type(columns).__name__} "
            f"of shape {shape}, but y of shape {self.y_shape} needs a Tensor of shape {expected}; "
            f"{advice}"
        )

    def _first_call_in_float32(self, positions: Tensor) -> Tensor:
        try:
            return self._call(positions)
        except RuntimeError as error:
            raise ValueError(
                f"atom failed on positions of shape {(len(positions), *self.position_shape)}, and "
                f"should give columns of shape {(self.y_shape[-1], len(positions))}: {error}"
            ) from error


def _checked_candidates(candidates: ArrayLike) -> Tensor:
    values = as_tensor(candidates, "candidates").detach()
    if values.ndim not in (1, 2) or not values.numel():
        raise ValueError(
            f"candidates has shape {tuple(values.shape)}, but must be (N,) or (N, D) and not "
            "empty; torch.cartesian_prod lists the points of a grid"
        )
    if values.is_complex():
        raise ValueError("candidates is complex; give the two parts as columns, in shape (N, 2)")
    require_finite(values, "candidates")
    if (values == values[0]).all():
        raise ValueError("candidates holds a single position; give a list that covers the region")
    return values
