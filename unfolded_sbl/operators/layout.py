"""Where the entries of x lie: on one grid, or in the sub-bands of a basis."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Layout(NamedTuple):
    """Bands that lie one after the other in x, each flattened row by row.

    The methods map real tensors `(..., N)` to `(..., N)`, and are differentiable.

    Examples:
        >>> usbl.operators.Wavelet(16, "haar", levels=2).layout.bands
        ((4,), (4,), (8,))
    """

    bands: tuple[tuple[int, ...], ...]  # the shape of each
    parents: tuple[int | None, ...] = ()  # for each, the band of its kind that is twice as coarse

    @classmethod
    def of(cls, grid: int | Sequence[int], name: str = "grid") -> "Layout":
        """One band of shape `grid`."""
        sides = np.atleast_1d(grid)
        if sides.dtype.kind not in "iu" or sides.ndim != 1 or sides.min() < 1:
            raise ValueError(f"{name} must be a positive length or a shape, but is {grid!r}")
        return cls((tuple(sides.tolist()),))

    @property
    def size(self) -> int:
        return sum(math.prod(band) for band in self.bands)

    @property
    def ndim(self) -> int:
        """The number of axes along which entries have neighbours."""
        return max(1, *(sum(side > 1 for side in band) for band in self.bands))

    def split(self, values: Tensor) -> list[Tensor]:
        """A view of each band, in its shape.

        Examples:
            >>> usbl.operators.Layout(((1,), (2, 2))).split(torch.arange(5))
            [tensor([0]), tensor([[1, 2], [3, 4]])]
        """
        parts = values.split([math.prod(band) for band in self.bands], -1)
        return [part.unflatten(-1, band) for part, band in zip(parts, self.bands)]

    def local_mean(
        self, values: Tensor, radius: int | Sequence[int], include_self: bool = True
    ) -> Tensor:
        """The mean over the entries of the same band that are within `radius` along every axis.

        Each axis may have its own. The box ends at the band's edge; if empty, its mean is 0.
        """

        def mean(bands: Tensor, ndim: int) -> Tensor:
            radii = (radius,) * ndim if isinstance(radius, int) else tuple(radius)
            # Only sums of neighbours: a difference would lose a faint entry beside a huge one.
            box, others = bands, None
            for axis in range(-ndim, 0):
                beside = _sum_beside(box, axis, radii[axis])
                if include_self or axis < -1:
                    box = box + beside
                if not include_self:
                    others = beside if others is None else others + beside
            count = _box_sizes(tuple(bands.shape[-ndim:]), radii, include_self)
            return (box if others is None else others) / torch.as_tensor(count, device=box.device)

        return self._by_band(mean, values)

    def across_bands(self, values: Tensor) -> Tensor:
        """The mean at the same place in the adjoining bands of the same shape, or else its own.

        For wavelets, those are the other orientations of a level.
        """

        def mean(bands: Tensor, ndim: int) -> Tensor:
            count = bands.shape[-ndim - 1]
            return bands if count == 1 else _sum_beside(bands, -ndim - 1, count) / (count - 1)

        return self._by_band(mean, values)

    def band_mean(self, values: Tensor) -> Tensor:
        """The mean over each entry's whole band."""

        def mean(bands: Tensor, ndim: int) -> Tensor:
            return bands.mean(tuple(range(-ndim, 0)), keepdim=True).expand_as(bands)

        return self._by_band(mean, values)

    def of_parent(self, values: Tensor) -> Tensor:
        """The value at each entry's parent, or its own where it has none.

        `of_parent(torch.arange(N))` is therefore each parent's index.
        """
        bands, parts = self.split(values), []
        for band, shape, parent in zip(bands, self.bands, self.parents or [None] * len(bands)):
            if parent is not None:
                band = bands[parent]
                for axis, side in enumerate(shape, -len(shape)):
                    halved = torch.arange(side, device=band.device) // 2
                    band = band.index_select(axis, halved.clamp(max=band.shape[axis] - 1))
            parts.append(band.flatten(-len(shape)))
        return torch.cat(parts, -1)

    def _by_band(self, function: Callable[[Tensor, int], Tensor], values: Tensor) -> Tensor:
        """`function` of each run of bands of one shape, stacked as `(..., bands, *shape)`."""
        runs = [(len(list(run)), *shape) for shape, run in groupby(self.bands)]
        parts = [
            function(part.unflatten(-1, run), len(run) - 1).flatten(-len(run))
            for part, run in zip(values.split([math.prod(run) for run in runs], -1), runs)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


@lru_cache(maxsize=128)
def _box_sizes(shape: tuple[int, ...], radii: tuple[int, ...], include_self: bool) -> np.ndarray:
    sizes = np.ones((), np.float32)
    for side, radius in zip(shape, radii):
        before = np.minimum(np.arange(side, dtype=np.float32), radius)
        sizes = sizes[..., None] * (before + 1 + before[::-1])
    return sizes if include_self else np.maximum(sizes - 1, 1)


def _sum_beside(values: Tensor, axis: int, radius: int) -> Tensor:
    """The sum of the `radius` entries on either side of each, in about log(radius) additions."""
    n = values.shape[axis]
    radius = min(radius, n - 1)
    if radius < 1:
        return torch.zeros_like(values)
    padded = pad(values, (0, 0) * (-axis - 1) + (radius, radius))

    def shifted_sum(first: Tensor, second: Tensor, shift: int) -> Tensor:
        length = second.shape[axis] - shift
        return first.narrow(axis, 0, length) + second.narrow(axis, shift, length)

    runs, length = padded, 1  # the sum of `length` entries, from each position on
    for digit in f"{radius:b}"[1:]:
        runs, length = shifted_sum(runs, runs, length), 2 * length
        if digit == "1":
            runs, length = shifted_sum(runs, padded, length), length + 1
    return shifted_sum(runs, runs, radius + 1)
