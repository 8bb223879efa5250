"""AᴴA of an operator that ties each entry to its neighbours in much the same way, as a blur does.

A few products tell which neighbours those are. An image whose shape is not known is read as a
sequence, in which the entry below is simply a distant neighbour.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftn, ifftn

from unfolded_sbl.operators.base import Operator
from unfolded_sbl.operators.matrix_free import BLOCK_ENTRIES, probes
from unfolded_sbl.operators.sparse import Sparse
from unfolded_sbl.tensors import abs2, in_double, safe_norm

# Columns are tried at these shares of N: irregular ones, which hardly all lie on an image's edge.
TRIED = np.arange(1, 6) * (5**0.5 - 1) / 2 % 1
# Closeness is how often a random walk along the overlaps gets there, if it goes on with this
# chance. That fills the zeros of a kernel that rings.
WALK = 0.9
ALIKE = 0.5  # of a column's overlaps, in energy: the least that the typical stencil must explain
EXACT = 1e-10  # of a block of AᴴA, unless the products' own rounding is near that
ROUNDING_MARGIN = 30  # and then it is this many times that rounding
PROBES = 16  # products that tell the columns' energies


class Stencil:
    """It takes and gives tensors in double on the CPU, with A divided by `norm`.

    Attributes:
        norm: Of a typical column.
        cosines: Of that column with the one at each offset from it.
        energies: Of the columns, roughly, where they exceed the typical 1.
        nearest: All offsets, the closest first.
        is_uniform: Whether most of the columns that were tried have about those cosines.
    """

    def __init__(self, A: Operator, like: Tensor, grid: tuple[int, ...]) -> None:
        double = in_double(like[:0])
        self.operator, self.grid, self.dtype = A, grid, double.dtype
        self._like = double if double.device == like.device else like[:0]
        N, columns = A.shape[1], (TRIED * A.shape[1]).astype(int)
        one = self.on_cpu(like.new_ones(1, 1))
        spikes = self._spread(columns[:, None], one.expand(len(columns), 1))
        images = self.on_cpu(A(spikes.to(self._like)))
        self.norm = float(safe_norm(images, -1).median())
        around = torch.from_numpy(self.moved(columns[:, None], np.arange(N)))
        rows = self.adjoint(images / self.norm).gather(1, around)
        rows = rows / (rows[:, :1].real + torch.finfo(torch.float64).tiny)
        misfits = abs2(rows.abs() - rows.abs().median(0).values)[:, 1:].sum(-1)
        self._row = rows[misfits.argmin()]
        self.cosines = self._row.abs()
        # Around their mean, or overlaps that are random but of like size would pass.
        self.is_uniform = bool(misfits.median() < ALIKE * N * self.cosines[1:].var())

        step = self._transform(abs2(self._row) / abs2(self._row).sum()).real
        closeness = ifftn(1 / (1 - WALK * step)).real.flatten()
        # Rounded, so that offsets which are equally close come in one order on every machine.
        self.nearest = closeness.float().argsort(descending=True, stable=True).numpy()

        trial = self._signs(1, N)
        answer = self._gram(trial)
        rounding = (self._gram(trial * 0.3) / 0.3 - answer).norm() / answer.norm()
        self._tolerance = max(EXACT, ROUNDING_MARGIN * float(rounding))
        circulant = ifftn(self._transform(self._row) * self._transform(trial)).flatten()
        self._is_circulant = bool(self._agree(circulant[None], answer))
        self.energies = one[0].real
        if not self._is_circulant:
            seen = (self.adjoint(self._signs(1, A.shape[0], seed)) for seed in range(PROBES))
            self.energies = sum((abs2(each[0]) / PROBES for each in seen), 0 * one[0].real).clamp(1)

    def forward(self, x: Tensor) -> Tensor:
        return self.on_cpu(self.operator(x.to(self._like))) / self.norm

    def adjoint(self, y: Tensor) -> Tensor:
        return self.on_cpu(self.operator.adjoint(y.to(self._like))) / self.norm

    def on_cpu(self, values: Tensor) -> Tensor:
        return values.cpu().to(self.dtype)

    def moved(self, entries: np.ndarray, offsets: np.ndarray, sign: int = 1) -> np.ndarray:
        """Around the grid's ends."""
        places = (np.unravel_index(np.ravel(each), self.grid) for each in (entries, offsets))
        sums = [
            start.reshape(np.shape(entries)) + sign * step.reshape(np.shape(offsets))
            for start, step in zip(*places)
        ]
        return np.ravel_multi_index(sums, self.grid, mode="wrap")

    def blocks(self, patches: np.ndarray, extent: int) -> Tensor:
        """AᴴA within each patch, `(P, n, n)`, which lies among the `extent` nearest to its first.

        A probe tests the typical column's overlaps, and then products that far patches share.
        A patch that fails both gets products of its own.
        """
        if isinstance(self.operator, Sparse) and not self._is_circulant:
            return self.on_cpu(self.operator.grams(patches, self.norm))
        lags = self.moved(patches[..., None], patches[:, None], -1)
        blocks = self._row[torch.from_numpy(lags)]
        if self._is_circulant:
            return blocks
        for group in self._far_apart(patches[:, 0], extent):
            # Of unequal sizes, or what one patch adds to another could go unseen by chance.
            sizes = torch.from_numpy(1 + group[:, None] / len(patches))
            signs = sizes * self._signs(*patches[group].shape)
            answers = self._within(patches[group], signs[:, None])[:, 0]
            for together in (True, False):
                wrong = ~self._agree((blocks[group] @ signs[..., None])[..., 0], answers)
                group, signs, answers = group[wrong.numpy()], signs[wrong], answers[wrong]
                for part in [group] if together else group[:, None]:
                    identity = torch.eye(patches.shape[1], device="cpu").expand(len(part), -1, -1)
                    blocks[part] = self._within(patches[part], identity).mT
        return blocks

    def _far_apart(self, centres: np.ndarray, extent: int) -> Iterator[np.ndarray]:
        """Groups of patches whose columns should not overlap."""
        near = torch.from_numpy(np.bincount(self.nearest[:extent], minlength=len(self.nearest)))
        reach = self._transform((self.cosines > self._tolerance).double())
        touching = ifftn(abs2(self._transform(near.double())) * reach).real.flatten().numpy() > 0.5
        clashes = touching[self.moved(centres[:, None], centres, -1)]
        colours = np.zeros(len(centres), int)
        for index, row in enumerate(clashes):
            taken = np.bincount(colours[:index][row[:index]], minlength=index + 1)
            colours[index] = taken.argmin()
        return (np.flatnonzero(colours == colour) for colour in np.unique(colours))

    def _within(self, patches: np.ndarray, values: Tensor) -> Tensor:
        """AᴴA times `values (P, count, n)`, on all the patches at once."""
        entries, parts = patches.reshape(1, -1), []
        if not entries.size:
            return values.to(self.dtype)
        rows = values.transpose(0, 1).flatten(1)
        for block in rows.split(max(BLOCK_ENTRIES // max(self.operator.shape), 1)):
            parts.append(self._gram(self._spread(entries, block))[:, entries[0]])
        return torch.cat(parts).unflatten(1, patches.shape).transpose(0, 1)

    def _gram(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x))

    def _spread(self, entries: np.ndarray, values: Tensor) -> Tensor:
        zeros = torch.zeros(len(values), self.operator.shape[1], dtype=self.dtype, device="cpu")
        return zeros.scatter_(1, torch.from_numpy(entries).expand(values.shape), values.to(zeros))

    def _signs(self, count: int, size: int, seed: int = 0) -> Tensor:
        return probes(count, size, self.dtype, torch.device("cpu"), seed)

    def _transform(self, values: Tensor) -> Tensor:
        return fftn(values.reshape(self.grid))

    def _agree(self, rows: Tensor, answers: Tensor) -> Tensor:
        return (rows - answers).norm(dim=-1) <= self._tolerance * answers.norm(dim=-1)
