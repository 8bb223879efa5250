"""From an estimate on the grid to the set of sources with the highest evidence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_sbl.sources.atoms import HALF_POWER, Atoms
from unfolded_sbl.sources.fit import EPS, NEGLIGIBLE, Fit, Snapshots
from unfolded_sbl.tensors import abs2


def merge_neighbours(atoms: Atoms, power: Tensor, noise: float, most: int) -> Tensor:
    """A start: the strongest candidate of each beam whose `power` on the grid exceeds the noise."""
    peaks: list[int] = []
    while len(peaks) < most and power.max() > 0:
        peak = int(power.argmax())
        beam = abs2(atoms.grid[:, peak].conj() @ atoms.grid) > HALF_POWER
        if power[beam].sum() <= noise:
            break
        peaks.append(peak)
        power = power.where(~beam, 0)
    return atoms.candidates[peaks]


def search(data: Snapshots, start: Tensor, most: int) -> Fit:
    """Merge, drop, add and exchange sources for as long as the evidence rises."""
    fit = data.fit(start)
    while True:
        # Two runs to the same optimum differ a little, which is no progress.
        bar = fit.log_evidence + 100 * NEGLIGIBLE
        options = (other for other in _alternatives(data, fit, most) if other.log_evidence > bar)
        if (better := next(options, None)) is None:
            return fit
        fit = better


def _alternatives(data: Snapshots, fit: Fit, most: int) -> Iterator[Fit]:
    count = len(fit.positions)
    if count:
        yield from map(data.fit, _with_fewer(data, fit))
    if count < data.most_sources():
        for start in _with_one_more(data, fit):
            larger = data.fit(start)
            if len(larger.positions) <= most:
                yield larger
            if len(larger.positions) > count:
                yield data.fit(larger.without_weakest())
    yield data.fit(fit.positions[:0])


def _with_fewer(data: Snapshots, fit: Fit) -> Iterator[Tensor]:
    """With the closest pairs merged, since a cluster can mimic one source; or less the weakest."""
    order = abs2(fit.ridge.X).sum(1).argsort(descending=True)
    overlap = data.atoms.overlap_with_earlier(fit.positions[order])
    for limit in overlap[overlap > HALF_POWER].sort().values:
        yield fit.positions[order[overlap < limit]]
    yield fit.without_weakest()


def _with_one_more(data: Snapshots, fit: Fit) -> Iterator[Tensor]:
    """The candidate that would explain most of the residual, and the one most like it."""
    atoms = data.atoms
    match = abs2(atoms.grid.mH @ fit.ridge.residual).sum(1)
    novelty = abs2(fit.ridge.unexplained(atoms.grid)).sum(0)
    for best in dict.fromkeys(int(score.argmax()) for score in (match / (novelty + EPS), match)):
        yield torch.cat([fit.positions, atoms.candidates[best, None]])


def bring_home(data: Snapshots, positions: Tensor, deviation: Tensor) -> Tensor:
    """Positions, with those beyond the candidates changed for an alias among them, if any.

    A periodic or mirrored atom has aliases. Periods count upwards from the lowest candidate.
    """
    atoms, least_noise, positions = data.atoms, data.least_noise, positions.clone()
    leeway = 3 * deviation  # a source on the edge stays there, whichever way the noise falls
    strays = ((positions < atoms.low - leeway) | (positions > atoms.high + leeway)).any(1)

    def remoteness(position: Tensor) -> tuple[int, float]:
        above = (position - atoms.high) / atoms.span
        return int((position < atoms.low).sum()), float(above[above > 0].sum())

    for k in strays.nonzero()[:, 0]:
        column = atoms.columns(positions[k, None])[0]
        target = Snapshots(atoms, column * len(column) ** 0.5, 1, least_noise)
        likeness = abs2(column.mH @ atoms.grid)[0]
        # Each coordinate has two ends, and a candidate or two at each may be the nearest.
        starts = likeness.argsort(descending=True)[: 2 * 2 ** positions.shape[1]]
        aliases = [positions[k]]
        for start in atoms.candidates[starts]:
            alias = target.refine(start[None])
            if target.least_squares(atoms.columns(alias)[0], 0).cost < len(column) * least_noise:
                aliases.append(alias[0])
        positions[k] = min(aliases, key=remoteness)
    return positions
