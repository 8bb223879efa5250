"""The mean of a value over several kinds of neighbour. None of them includes the entry itself."""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.operators import Layout

# Saved weights depend on all of these.
BOX_RADII = {1: (1, 3, 8, 24), 2: (1, 2, 4, 8), 3: (1, 2, 3, 5)}  # by the number of axes
LINE_STEPS = (-1, 1, -2, 2, -3, 3)
RINGS_PER_OCTAVE = 3
# An edge in an image is a ray in its spectrum. Multiples of an entry's place lie on that ray.
RAY_FACTORS = ((0.6, 0.7, 0.8), (0.3, 0.4, 0.5), (1.25, 1.5, 1.75, 2))
RAY_STEPS = (-3, -1.5, 1.5, 3)
KINDS = 13


class Places(NamedTuple):
    """Tables `(K, N)` hold each entry's K neighbours, and N where it has fewer."""

    lines: list[np.ndarray]  # a table for each axis
    relatives: list[np.ndarray]  # coarser, far coarser, finer, and alike in scale
    rings: np.ndarray  # a label that entries of about one frequency share
    coarseness: np.ndarray  # minus the log of that frequency, centred


def surroundings(level: Tensor, layout: Layout) -> Tensor:
    """`(B, KINDS, N)` from `level (B, 1, N)`. The last kind is no mean, but the entry's place."""
    places = _places(layout)
    boxes = [layout.local_mean(level, r, False) for r in BOX_RADII[min(layout.ndim, 3)]]
    padded = pad(level, (0, 1))

    def gathered(table: np.ndarray) -> Tensor:
        index = torch.as_tensor(table, device=level.device).flatten()
        return padded.gather(-1, index.expand(len(level), 1, -1)).view(len(level), *table.shape)

    def mean(values: Tensor, table: np.ndarray) -> Tensor:
        count = level.new_tensor((table < layout.size).sum(0))
        return values.sum(1, keepdim=True).addcmul(boxes[1], count == 0) / count.clamp(min=1)

    lines = [gathered(table) for table in places.lines]
    along = torch.cat([*map(mean, lines, places.lines)], 1)
    enclosed = torch.stack([line[:, :1].minimum(line[:, 1:2]) for line in lines]).mean(0)
    # Some axes may be alike and others not, such as time and channel.
    weights = likeness(along, level).relu().square() + 1e-3
    weighted = (weights * along).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    relatives = [mean(gathered(table), table) for table in places.relatives]

    rings = torch.as_tensor(places.rings, device=level.device).expand_as(level)
    total = torch.zeros_like(level).scatter_add(-1, rings, level).gather(-1, rings)
    others = level.new_tensor(np.bincount(places.rings)[places.rings] - 1)
    ring = ((total - level).relu() + boxes[0]) / (others + 1)
    place = level.new_tensor(places.coarseness).expand_as(level)
    means = [*boxes, enclosed, weighted, along.amax(1, keepdim=True), *relatives, ring]
    return torch.cat([*means, place], 1)


def likeness(means: Tensor, level: Tensor) -> Tensor:
    """The correlation, over a sample's entries, of each row of `means` with `level`."""
    means, level = (part - part.mean(-1, keepdim=True) for part in (means, level))
    spread = means.square().mean(-1, keepdim=True) * level.square().mean(-1, keepdim=True)
    return (means * level).mean(-1, keepdim=True) * (spread + 1e-8).rsqrt()


@lru_cache(maxsize=4)
def _places(layout: Layout) -> Places:
    bands = [_Band(layout, number) for number in range(len(layout.bands))]
    axes = [axis for axis, sides in enumerate(zip(*layout.bands)) if max(sides) > 1] or [0]
    lines = [
        _table([[band.at(band.stepped(axis, step)) for step in LINE_STEPS] for band in bands])
        for axis in axes
    ]
    if len(bands) == 1:
        relatives, frequency = _rays(bands[0])
        rings = np.round(RINGS_PER_OCTAVE * np.log2(frequency))
    else:
        relatives = _family(bands, layout.parents or (None,) * len(bands))
        sizes = [math.prod(band) for band in layout.bands]
        frequency = np.repeat(sizes, sizes) ** (1 / layout.ndim)
        frequency[: sizes[0]] /= 2  # the averages lie below the details of their size
        rings = np.repeat(np.arange(len(sizes)), sizes)
    coarseness = np.log(frequency).mean() - np.log(frequency)
    return Places(lines, relatives, np.unique(rings, return_inverse=True)[1], coarseness)


class _Band:
    def __init__(self, layout: Layout, number: int) -> None:
        self.shape, self.none = layout.bands[number], layout.size
        self.start = sum(math.prod(band) for band in layout.bands[:number])
        self.points = np.indices(self.shape).reshape(len(self.shape), -1)

    def stepped(self, axis: int, step: int) -> np.ndarray:
        return self.points + step * (np.arange(len(self.shape)) == axis)[:, None]

    def at(self, points: np.ndarray) -> np.ndarray:
        """The nearest entries' places in x."""
        points = np.round(points).astype(int)
        inside = ((points >= 0) & (points < np.array(self.shape)[:, None])).all(0)
        flat = np.ravel_multi_index(tuple(points), self.shape, mode="clip")
        return np.where(inside, self.start + flat, self.none)


def _rays(band: _Band) -> tuple[list[np.ndarray], np.ndarray]:
    """Relatives on a single grid, as if it were a spectrum with zero frequency in its corner."""
    points, sides = band.points, np.array(band.shape)[:, None]
    outward = points / np.linalg.norm(points, axis=0).clip(min=1)
    relatives = [[band.at(factor * points) for factor in factors] for factors in RAY_FACTORS]
    relatives.append([band.at(points + step * outward) for step in RAY_STEPS])
    frequency = 1 + np.linalg.norm(points * sides.max() / sides, axis=0)
    return [_table([kind]) for kind in relatives], frequency


def _family(bands: list[_Band], parents: tuple[int | None, ...]) -> list[np.ndarray]:
    """Relatives in a wavelet tree: the parent, its neighbours, the children, and the cousins."""
    depths: list[int] = []
    for parent in parents:
        depths.append(0 if parent is None else depths[parent] + 1)
    kinds: list[list[list[np.ndarray]]] = [[], [], [], []]
    for number, (band, parent) in enumerate(zip(bands, parents)):
        ndim, nobody = len(band.shape), np.full(band.points.shape[1], band.none)
        above = [] if parent is None else [bands[parent]]
        below = [other for other, its in zip(bands, parents) if its == number]
        beside = [bands[i] for i in range(1, len(bands)) if depths[i] == depths[number]]
        steps = [band.stepped(axis, step) for axis in range(ndim) for step in (-2, 2)]
        corners = [np.array(corner)[:, None] for corner in product((0, 1), repeat=ndim)]
        found = (
            [other.at(band.points // 2) for other in above],
            [other.at(points // 2) for other in above for points in steps],
            [other.at(2 * band.points + corner) for other in below for corner in corners],
            [other.at(band.points) for other in beside if other is not band],
        )
        for kind, rows in zip(kinds, found):
            kind.append(rows or [nobody])
    return [_table(kind) for kind in kinds]


def _table(bands: list[list[np.ndarray]]) -> np.ndarray:
    """From each band's rows of neighbours."""
    N, most = sum(len(rows[0]) for rows in bands), max(map(len, bands))
    filled = [np.pad(rows, ((0, most - len(rows)), (0, 0)), constant_values=N) for rows in bands]
    table = np.concatenate(filled, 1)
    return np.where(table == np.arange(N), N, table)
