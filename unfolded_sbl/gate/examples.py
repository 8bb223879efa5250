"""What a set of example signals has in common: its second moments, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.tensors import abs2, safe_norm

MOST_DIRECTIONS = 24  # a layer's time grows with their square
PREFIX = "examples."  # of their names in a weights file


class Examples(NamedTuple):
    """Of signals scaled to a mean power of 1 in each entry."""

    power: Tensor  # (N,): each entry's
    directions: Tensor  # (K, N): the leading eigenvectors, times the roots of their eigenvalues

    @classmethod
    def of(cls, signals: Tensor) -> "Examples":
        """From `signals (count, N)`, of which none is zero."""
        count, N = signals.shape
        signals = signals * ((N / count) ** 0.5 / safe_norm(signals, 1))
        # Through the smaller Gram matrix. Squaring loses only directions too faint to matter.
        if count <= N:
            directions = (
                torch.linalg.eigh(signals @ signals.mH)[1][:, -MOST_DIRECTIONS:].mH @ signals
            )
        else:
            values, vectors = torch.linalg.eigh(signals.mH @ signals)
            directions = (vectors * values.relu().sqrt())[:, -MOST_DIRECTIONS:].mH
        single = torch.complex64 if signals.is_complex() else torch.float32
        return cls(abs2(signals).sum(0).float(), directions.to(single).resolve_conj().contiguous())

    def tensors(self) -> dict[str, Tensor]:
        """For a weights file, which holds real numbers."""
        directions = self.directions.cpu()
        parts = torch.view_as_real(directions) if directions.is_complex() else directions[..., None]
        return {f"{PREFIX}power": self.power.cpu().clone(), f"{PREFIX}directions": parts.clone()}

    @classmethod
    def take_from(cls, tensors: dict[str, Tensor]) -> "Examples | None":
        """Remove them from a file's tensors, if they are there."""
        power, parts = (tensors.pop(PREFIX + name, None) for name in cls._fields)
        if power is None and parts is None:
            return None
        if not (
            isinstance(power, Tensor)
            and isinstance(parts, Tensor)
            and parts.shape[1:] in ((*power.shape, 1), (*power.shape, 2))
            and power.ndim == 1
            and (power.sqrt().sum() + parts.sum()).isfinite()
        ):
            raise ValueError("what it keeps of the example signals is damaged")
        return cls(
            power, torch.complex(*parts.unbind(-1)) if parts.shape[-1] > 1 else parts[..., 0]
        )
