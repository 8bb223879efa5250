"""Operators that are known by their products alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.operators.platform import require_memory
from unfolded_sbl.tensors import dtype_of, precision_of

Map = Callable[[Tensor], Tensor]

# A matrix is small while its SVD takes a few seconds, and its copies a few hundred megabytes.
SMALL_WORK = 1e10
SMALL_ENTRIES = 2e7
# Entries that are written out at once: an operator's own working memory may be many times that.
BLOCK_ENTRIES = 2**20


def is_small(shape: tuple[int, int]) -> bool:
    entries = int(shape[0]) * int(shape[1])
    return entries <= SMALL_ENTRIES and entries * int(min(shape)) <= SMALL_WORK


class MatrixFree(Operator):
    """It has no unitary transform of its own, and is written out if one is asked for."""

    def __init__(
        self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device | str | None
    ) -> None:
        # There are no values to hold: this unit gain carries the dtype and the device.
        super().__init__(shape, torch.ones(1, dtype=dtype, device=device))

    @property
    def has_transform(self) -> bool:
        return is_small(self.shape)

    def matrix(self) -> Tensor:
        return self._written_out(precision_of(self.dtype))

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return DenseTransform(self._written_out(precision_of(values.dtype)), normalize)

    def _written_out(self, precision: torch.dtype) -> Tensor:
        """By rows or by columns, whichever are fewer."""
        M, N = self.shape
        require_memory(self.shape, dtype_of(precision, self.dtype.is_complex).itemsize)
        identity = torch.eye(min(M, N), dtype=precision, device=self.device)
        blocks = identity.split(max(BLOCK_ENTRIES // max(M, N), 1))
        if M < N:
            return torch.cat([self.adjoint(block) for block in blocks]).conj().resolve_conj()
        return torch.cat([self(block) for block in blocks]).T

    def _fingerprint(self) -> Tensor:
        return self(probes(1, self.shape[1], self.dtype, self.device))


def probes(
    count: int, size: int, dtype: torch.dtype, device: torch.device, seed: int = 0
) -> Tensor:
    """Rows of random signs, or of random quarter turns: the same on every run and every device."""
    generator = torch.Generator().manual_seed(seed)
    shape = (count, size, 2 if dtype.is_complex else 1)
    bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
    signs = (2 * bits - 1).to(device, precision_of(dtype))
    return torch.view_as_complex(signs * 0.5**0.5) if dtype.is_complex else signs[..., 0]


def on_both_parts(real_map: Map, values: Tensor) -> Tensor:
    """A map that is written for real numbers, on any."""
    if not values.is_complex():
        return real_map(values)
    return torch.complex(*real_map(torch.stack([values.real, values.imag])))


def linear(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """`forward(x)`, with `adjoint` as its gradient, so that autograd keeps nothing."""
    return _Linear.apply(forward, adjoint, x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
        return forward(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Map, Map, Tensor], output: Tensor) -> None:
        ctx.maps, ctx.is_complex = inputs[:2], inputs[2].is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, Tensor]:
        forward, adjoint = ctx.maps
        gradient = linear(adjoint, forward, gradients[0])
        return None, None, gradient if ctx.is_complex else gradient.real

    @staticmethod
    def vmap(_: Any, axes: Any, forward: Map, adjoint: Map, x: Tensor) -> tuple[Tensor, int]:
        return linear(forward, adjoint, x.movedim(axes[2], 0)), 0
