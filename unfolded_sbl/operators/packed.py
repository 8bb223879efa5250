"""Products with one matrix through oneDNN, which on some processors is twice as fast as BLAS."""

from functools import cache

import torch
from torch import Tensor

# Below this many multiplications, calling oneDNN costs more than it saves.
ONEDNN_FROM = 2**21


class Packed:
    """`rows @ matrix` without gradients, for a matrix that is used many times.

    In single precision on a CPU it goes to oneDNN, with the matrix packed once, unless BLAS is
    the faster there.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.detach().resolve_conj()
        self.packed: Tensor | None = None
        is_single = matrix.is_cpu and matrix.real.dtype == torch.float32
        self.onednn = is_single and not _blas_is_tuned() and _onednn_works()

    def __call__(self, rows: Tensor) -> Tensor:
        if rows.dtype != self.matrix.dtype:  # complex rows, as two real halves
            halves = self(torch.stack([rows.real, rows.imag]))
            return torch.complex(halves[0], halves[1])
        if not self.onednn or rows.numel() * self.matrix.shape[1] < ONEDNN_FROM:
            return rows @ self.matrix
        if self.packed is None:
            self.packed = _pack(real_matrix(self.matrix))
        flat = rows.resolve_conj().contiguous().view(torch.float32)
        return _times_packed(flat, self.packed).view(rows.dtype)


def real_matrix(matrix: Tensor) -> Tensor:
    """A real matrix that does the same to interleaved real and imaginary parts."""
    if not matrix.is_complex():
        return matrix
    return torch.view_as_real(torch.stack([matrix, 1j * matrix], 1)).flatten(2).flatten(0, 1)


def _pack(matrix: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(matrix.T, 256)  # a hint of the batch size


def _times_packed(rows: Tensor, packed: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(rows, packed, None, "none", [], "")


@cache
def _blas_is_tuned() -> bool:
    """MKL is, for Intel's processors alone. Older versions of torch do not name the processor."""
    known = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return torch.backends.mkl.is_available() and "Intel" in known.get("cpu_name", "")


@cache
def _onednn_works() -> bool:
    """These calls are torch's own and not public, so try them once before relying on them."""
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    matrix = torch.arange(6, dtype=torch.float32, device="cpu").reshape(2, 3)
    try:
        return _times_packed(matrix[:, :2].contiguous(), _pack(matrix)).equal(
            matrix[:, :2] @ matrix
        )
    except (AttributeError, RuntimeError):
        return False
