"""Walks among supports, a batch of samples in step: uphill, by tabu search, or at random."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from unfolded_sbl.iteration.problem import energy, power
from unfolded_sbl.posteriors.cholesky import chunks
from unfolded_sbl.supports.averages import Estimate, Visit, average, expected_energy
from unfolded_sbl.supports.evidence import (
    EMPTY,
    Fit,
    Model,
    Moves,
    best_pair,
    change_by_moves,
    fit,
    moves,
)

TIE = 1e-3  # log evidences this close count as equal
MISPLACED = 1.0  # nothing is added while a swap or a drop gains this much
# A step weighs about k·N moves. Each walk gets about the same time, so small problems go far.
WORK = 2.4e5
FEWEST_STEPS, MOST_STEPS = 10, 200
# For how many steps an entry that has left stays out, and one that has entered stays in.
STAYS_OUT, STAYS_IN = 30, 8
PAIRS = 2**17  # of columns, that a rebuild tries
# Swaps this far behind a place's best, in log odds, count as close however many there are.
RIVALS = 5.0
SWAP_RATE = 0.2  # of the sampler: swaps far outnumber the other moves, and teach it less
TRACE = 1e-3  # of the noise variance: a mean with less power is zero
NEVER = -60.0  # log odds below this count as zero, which single precision needs


class Survey(NamedTuple):
    """What the moves from each sample's best support tell."""

    log_share: Tensor  # (B,), roughly the log probability of that support
    inflation: Tensor  # (B,), the most that the other entries multiply an entry's variance by
    unseen: Tensor  # (B, 1, N), the variance that each addition stands for
    x: Tensor  # (B, L, N), the posterior mean on that support
    noise: Tensor  # (B, 1, 1)


class Walker:
    """Remembers each sample's best support, and all that it has visited."""

    def __init__(self, model: Model) -> None:
        self.model, (B, _, self.N) = model, model.correlation.shape
        self.record = model.floor.new_full((B,), -math.inf)
        self.best = torch.full((B, model.largest + 1), EMPTY, device=self.record.device)
        self.visits: list[Visit] = []
        self._everyone = torch.ones_like(self.record, dtype=torch.bool)
        like = (
            self.record,
            self.record,
            model.correlation[:, :1].real,
            model.correlation,
            model.floor,
        )
        self._survey, self._unsurveyed = Survey(*map(torch.zeros_like, like)), self._everyone

    @cached_property
    def _order(self) -> Tensor:
        """Which ties and draws follow, so that the order of A's columns does not matter."""
        return power(self.model.correlation)[:, 0].argsort(descending=True)

    def climb(self, start: Tensor, going: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A walk that ends where no move helps."""
        return self.walk(start, (self._everyone if going is None else going).long())

    def walk(self, start: Tensor, patience: Tensor) -> tuple[Tensor, Tensor]:
        """The best support of a tabu search, and its log evidence.

        Each step takes the best addition, drop or swap, even downhill, and the entries that moved
        are then frozen for a while. That crosses the valleys between nearly parallel columns. A
        sample stops after `patience` steps without a record.
        """
        support = pad(start, (0, self.best.shape[1] - start.shape[1]), value=EMPTY)
        best, record = support.clone(), torch.full_like(self.record, -math.inf)
        frozen_until = support.new_zeros(len(support), self.N + 1)
        last_step, step = patience.clone(), 0
        while (going := step < last_step).any():
            step += 1
            for rows, model, fitted, (odds, *_) in self._look(support, going):
                self.visits.append(Visit.of(rows, model, fitted, fitted.log_evidence))
                better = fitted.log_evidence > record[rows] + TIE
                risen = rows[better]
                best[risen], record[risen] = support[risen], fitted.log_evidence[better]
                last_step[risen] = step + patience[risen]

                # Frozen entries move only to beat the record.
                rises = odds.amax((1, 2)) > record[rows] - fitted.log_evidence + TIE
                frozen = (frozen_until[rows] >= step) & ~rises[:, None]
                frozen[:, -1] = False
                gain = odds.add_(torch.where(frozen, -math.inf, 0)[:, None]).amax(-1)
                gain[:, :-1].masked_fill_(
                    frozen.gather(1, fitted.support % (self.N + 1)), -math.inf
                )
                # A column that is added beside a misplaced one would make it look right.
                gain[:, -1].masked_fill_(gain[:, :-1].amax(-1) > MISPLACED, -math.inf)
                gain, place = gain.max(-1)
                entering = odds[torch.arange(len(rows)), place].max(-1).indices
                last_step[rows[~(gain > -math.inf) | ((patience[rows] == 1) & ~rises)]] = step

                left = self._move(support, rows, fitted, place, entering)
                size = (fitted.support != EMPTY).sum(1)
                frozen_until[rows, left] = step + min(STAYS_OUT, self.N // 4)
                frozen_until[rows, entering] = step + (2 + size // 2).clamp(max=STAYS_IN)
        better = record > self.record + TIE
        self.best[better], self.record[better] = best[better], record[better]
        self._unsurveyed = self._unsurveyed | better
        return best, record

    def rebuild(self, stays: Callable[[Fit], Tensor], going: Tensor) -> None:
        """Climb from those entries of the best support that stay, and the best pair beside them.

        Several entries can stand in for two true ones, of which neither helps alone.
        """
        start, leaders = torch.full_like(self.best, EMPTY), min(PAIRS // self.N + 1, self.N)
        sizes, most = (self.best != EMPTY).sum(1), self.affordable_steps()
        going = going & (sizes >= 2) & (sizes < self.N)
        for rows, k in chunks(sizes * going, self.N * leaders // 8):
            support = self.best[rows, :k]
            base = _packed(support.where(stays(fit(self.model.select(rows), support)), EMPTY))
            left = sizes[rows] - (kept := (base != EMPTY).sum(1))
            # It takes a step for each entry that has left, which a large support cannot afford.
            if (worth := (left >= 2) & (left < most[rows])).any():
                rows, base = rows[worth], base[worth, : max(int(kept[worth].max()), 1)]
                model = self.model.select(rows)
                both = torch.cat([best_pair(model, fit(model, base), leaders), base], 1)
                start[rows, : both.shape[1]] = both
        self.climb(start, start[:, 0] != EMPTY)

    def sample(self, steps: Tensor) -> Estimate:
        """The posterior by a Markov chain that takes a move at every step, at Barker's rate.

        A support counts for as long as a chain with rejections would have stayed. Every sample
        gets the same random numbers, so its answer is the same on every run and in any batch.
        """
        support, visits, order = self.best.clone(), [], pad(self._order, (0, 1), value=self.N)
        chance = self.record.new_zeros(len(support), 1, self.N)
        shift = torch.zeros_like(self.model.correlation)
        draws = np.random.default_rng(0).random((int(steps.max()), 2)).tolist()
        for step, (for_place, for_column) in enumerate(draws):
            for rows, model, fitted, near in self._look(support, step < steps):
                odds = near.log_odds.clamp(NEVER, -NEVER).exp_().mul_(near.log_odds > NEVER)
                rates = odds / (1 + odds)
                rates[:, :-1, :-1] *= SWAP_RATE
                by_place = rates.sum(-1)
                stuck = by_place.sum(-1) == 0
                stay = 1 / by_place.sum(-1).double().clamp(min=math.exp(NEVER))
                visits.append(Visit.of(rows, model, fitted, stay.log()))

                # Each place's choice of a column or of none, given the others, is known in full.
                # That takes most of the chain's own noise out of the averages (Rao and Blackwell).
                own = 1 / (1 + odds.sum(-1, keepdim=True))
                chances, kept = odds * own, own.mT[..., :-1] * (fitted.support != EMPTY)[:, None]
                choices = chances[..., :-1].sum(1, keepdim=True)
                choices.scatter_add_(-1, fitted.support.clamp(min=0)[:, None], kept)
                chance[rows] += stay[:, None, None] * choices
                shift[rows] += stay[:, None, None] * change_by_moves(fitted, near, chances)

                place = _draw(by_place, for_place)
                row = rates[torch.arange(len(rows)), place].gather(1, order[rows])
                entering = order[rows, _draw(row, for_column)]
                steps[rows[stuck]] = step
                self._move(support, rows, fitted, place, entering)
        estimate, log_total = average(visits, len(support), self.N)
        shift, chance = (each / log_total.exp()[:, None, None] for each in (shift, chance))
        # With next to no noise, rounding decides the swaps among nearly dependent columns.
        x = estimate.x + shift.where(energy(shift) < expected_energy(estimate), 0)
        x = x * (power(x) > TRACE * estimate.noise_variance)
        variance = estimate.variance + power(x - estimate.x)
        return estimate._replace(x=x, variance=variance, probability=chance.clamp(max=1))

    def survey(self) -> Survey:
        """Of `best`. It looks again only at the samples whose best support has changed."""
        known = self._survey
        for rows, model, fitted, near in self._look(self.best, self._unsurveyed):
            # As if each place, and each addition, were a choice of its own.
            additions = _additions(near)
            choices = softplus(near.log_odds[:, :-1].logsumexp(-1)).sum(-1)
            known.log_share[rows] = (-choices - additions.log1p().sum((1, 2))).double()
            known.inflation[rows] = fitted.spread.amax((1, 2))
            known.unseen[rows] = _unseen(model, fitted, near)
            places = fitted.support.clamp(min=0)[:, None].expand_as(fitted.x)
            known.x[rows] = torch.zeros_like(model.correlation).scatter_add_(-1, places, fitted.x)
            known.noise[rows] = model.noise(fitted.misfit)
        self._unsurveyed = ~self._everyone
        return known._replace(log_share=known.log_share.clone(), inflation=known.inflation.clone())

    def promise(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """How near each column is to being some move's favourite, `(B, N)`, and `Survey.unseen`."""
        promise, unseen = (self.record.new_zeros(len(support), 1, self.N) for _ in range(2))
        for rows, model, fitted, near in self._look(support, self._everyone):
            # Against each row's own leaders, so that a strong entry's neighbours count too.
            leaders = near.log_odds[..., :-1].topk(self.N // 200 + 8).values
            span = leaders[..., :1] - leaders[..., -1:] + TIE
            span[:, :-1] += RIVALS
            behind = (near.log_odds - leaders[..., :1]) / span
            promise[rows] = behind.nan_to_num_(-math.inf).amax(1, True)[..., :-1].double()
            unseen[rows] = _unseen(model, fitted, near)
        return promise[:, 0], unseen

    def affordable_steps(self) -> Tensor:
        k = (self.best != EMPTY).sum(1) + 1
        work = (self.N * k + k**3 / 2) * (4 if self.model.correlation.is_complex() else 1)
        return (WORK / work).clamp(FEWEST_STEPS, MOST_STEPS).long()

    def support_of(self, mask: Tensor) -> Tensor:
        chosen = mask.gather(1, self._order)
        first = (~chosen).byte().argsort(dim=1, stable=True)[:, : self.model.largest]
        return self._order.gather(1, first).where(chosen.gather(1, first), EMPTY)

    def mask_of(self, support: Tensor) -> Tensor:
        mask = self._everyone.new_zeros(len(support), self.N + 1)
        return mask.scatter_(1, support % (self.N + 1), True)[:, :-1]

    def _look(self, support: Tensor, going: Tensor) -> Iterator[tuple[Tensor, Model, Fit, Moves]]:
        """The fits and the moves of the samples that are `going`, a few at a time."""
        sizes = (support != EMPTY).sum(1).clamp(min=1)
        for rows, k in chunks(sizes * going, self.N):
            model = self.model.select(rows)
            fitted = fit(model, support[rows, :k])
            yield rows, model, fitted, moves(model, fitted)

    def _move(
        self, support: Tensor, rows: Tensor, fitted: Fit, place: Tensor, entering: Tensor
    ) -> Tensor:
        """Change `support` in place, and tell the entries that left, or N."""
        wider = pad(fitted.support, (0, 1), value=EMPTY)
        left = wider.gather(1, place[:, None])[:, 0]
        wider.scatter_(1, place[:, None], entering.where(entering < self.N, EMPTY)[:, None])
        support[rows, : wider.shape[1]] = _packed(wider)
        return left % (self.N + 1)


def _packed(support: Tensor) -> Tensor:
    """With the empty places last."""
    return support.gather(1, (support == EMPTY).byte().argsort(dim=1, stable=True))


def _additions(near: Moves) -> Tensor:
    """The odds of adding each column, up to 1."""
    return near.log_odds[:, -1:, :-1].clamp(NEVER, 0).exp()


def _unseen(model: Model, fitted: Fit, near: Moves) -> Tensor:
    """Those odds, times the entry's mean square if it were added."""
    size = power(near.match) / near.remainder + model.noise(fitted.misfit)
    return _additions(near) * size / near.remainder


def _draw(weights: Tensor, uniform: float) -> Tensor:
    """An index of each row, drawn by its weight."""
    sums = weights.cumsum(-1)
    return (sums <= uniform * sums[:, -1:]).sum(-1).clamp(max=weights.shape[-1] - 1)
