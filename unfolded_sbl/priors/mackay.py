"""MacKay's prior step, for a posterior that has a variance for each entry.

It multiplies an entry's prior variance g by |mean|² / (g·d), which is 1 where the evidence is
highest. Most g fall geometrically. Those entries die and leave the state, and the few that the
update would raise most come back.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.iteration.elementwise import elementwise
from unfolded_sbl.iteration.problem import Problem, power
from unfolded_sbl.posteriors.cholesky import Posterior, chunks, outsiders, posterior
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.tensors import dtype_of, in_double, is_concrete

# Entries this far below the others hardly ever come back, so dropping them changes no result.
NEGLIGIBLE = 1e-12
TINY = 1e-30  # keeps logarithms and quotients finite
ENTRY_MEMORY = 4
REVIVED = 2  # entries, or groups, in each layer
REVIVED_AT = 0.02  # their d


class Previous(NamedTuple):
    """The entries as they came from the layer before."""

    entries: Tensor
    mean: Tensor
    share: Tensor  # their new d over the typical d, which decided whether they live


class ExactState(NamedTuple):
    """Holds only the n entries that live. `x`, `variance` and `gamma` have all N, as in `State`."""

    problem: Problem
    system: System
    entries: Tensor  # (B, 1, n), their places in x
    g: Tensor  # (B, 1, n), the prior variances; 0 for the dead, which pad a sample to n
    noise: Tensor  # the σ² that `posterior` assumed
    posterior: Posterior
    previous: Previous | None
    notes: Tensor  # (B, 3 + ENTRY_MEMORY, n), what a learned prior wrote down for each entry
    memory: Tensor  # (B, 1, MEMORY), and the learned gains for each sample

    @property
    def x(self) -> Tensor:
        x = self._spread(self.entries, self.posterior.mean)
        return x.relu() if self.problem.structure.positive else x

    @property
    def variance(self) -> Tensor:
        gain = self.notes[:, :1].exp()
        return self._spread(self.entries, self.g * self.posterior.undetermined.relu() * gain)

    @property
    def log_odds(self) -> Tensor:
        """That each live entry is non-zero. Untrained, the odds are g/τq."""
        d, undetermined = self.posterior.d.clamp(min=TINY), self.posterior.undetermined
        ratio = (d / undetermined.clamp(min=1e-16)).log()
        learned = ratio.clamp(-12, 4) + self.notes[:, 1:2]
        return self.pool(learned)

    @property
    def probability(self) -> Tensor:
        return self._spread(self.entries, self.log_odds.sigmoid() * (self.g != 0))

    @property
    def gamma(self) -> Tensor:
        return 1 / (self._spread(self.entries, self.g) + self.problem.floor)

    @property
    def noise_estimate(self) -> Tensor:
        """MacKay's: the misfit, over the rows that the entries have left free."""
        free = self.system.rows - self.posterior.d.sum(-1, keepdim=True)
        return self.posterior.misfit / free.clamp(min=1e-3)

    @property
    def noise_variance(self) -> Tensor:
        return self.problem.noise_or(self._as_given(self.noise_estimate))

    @property
    def epsilon(self) -> Tensor:
        return torch.zeros_like(self.problem.scale)

    @property
    def change(self) -> Tensor:
        x = self._spread(self.entries, self.posterior.mean)
        step = x if self.previous is None else x - self._spread(*self.previous[:2])
        return power(step).sum(-1, True) / (power(x).sum(-1, True) + self.problem.floor)

    def pool(self, values: Tensor) -> Tensor:
        """Each live entry's value replaced by its group's mean."""
        if self.problem.structure.groups is None:
            return values
        alive = self.g != 0
        return self.problem.structure.pool(values * alive, self.entries) * alive

    def _spread(self, entries: Tensor, values: Tensor) -> Tensor:
        values = self._as_given(values)
        full = values.new_zeros(*values.shape[:2], self.system.atoms.shape[1])
        return full.scatter_add(-1, entries.to(full.device).expand_as(values), values)

    def _as_given(self, values: Tensor) -> Tensor:
        like = self.problem.scale
        return values.to(dtype_of(like.dtype, values.is_complex())).to(like.device)


class Update(NamedTuple):
    """Logarithms of the factors that g and σ² are to be multiplied by."""

    g: Tensor  # (B, 1, n)
    noise: Tensor  # (B, 1, 1)
    notes: Tensor
    memory: Tensor


def update(state: ExactState) -> Update:
    """MacKay's. A group's entries share g, and a negative mean is no evidence for a positive x."""
    mean, known = state.posterior.mean, state.problem.known_noise
    structure, alive = state.problem.structure, state.g != 0
    size = power(mean.relu() if structure.positive else mean) / (state.g + ~alive)
    size, d = state.pool(size), state.pool(state.posterior.d)
    g_step = (size.clamp(min=TINY) / d.clamp(min=TINY)).log()
    if structure.positive:  # but while many entries compete, a true one can dip below zero
        g_step = g_step.clamp(min=-3)
    noise = state.noise_estimate + TINY if known is None else known.to(mean.device)
    return Update(g_step, (noise / state.noise).log(), state.notes, state.memory)


def apply(state: ExactState, step: Update, prune: float) -> ExactState:
    """`state` with the new g and σ², less the entries whose d falls below `prune` of the typical.

    Its posterior is the old one still.
    """
    alive, floor = state.g != 0, in_double(state.problem.floor)
    g, d = _stepped(state.g, state.posterior.d, state.posterior.undetermined, step.g)
    g, d = g * alive, state.pool(d)
    noise = (state.noise * step.noise.exp()).clamp(min=floor)
    total = d.sum(-1, keepdim=True) + TINY
    # Thousands of faint entries would keep the mean low, even once a few explain y between them.
    decided = (d.square().sum(-1, keepdim=True) / total).square()
    share = d / (total / alive.sum(-1, keepdim=True)).maximum(decided.detach())
    stays = ~(share < prune) | (total <= 2 * TINY)
    entries, g, notes = state.entries, g * stays, step.notes
    if NEGLIGIBLE < prune <= REVIVED_AT and is_concrete(g):  # beyond, they would die again
        revived, their_g = _revive(state)
        entries, g = torch.cat([entries, revived], -1), torch.cat([g, their_g], -1)
        notes = pad(notes, (0, revived.shape[-1]))
    previous = Previous(state.entries, state.posterior.mean, share.where(alive, 1))
    return _packed(
        state._replace(
            entries=entries, g=g, noise=noise, previous=previous, notes=notes, memory=step.memory
        )
    )


@elementwise
def _stepped(g: Tensor, d: Tensor, undetermined: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The new g, and its d if all other entries kept theirs."""
    factor = step.exp()
    odds = d * factor
    return (g * factor).clamp(TINY, 1 / TINY), odds / (odds + undetermined.clamp(min=1e-16))


def keeping(state: ExactState, stays: Tensor) -> ExactState:
    """`state` with only these of its entries, and their posterior."""
    state = _packed(state._replace(g=state.g * stays))
    return state._replace(posterior=posterior(state.system, state.entries, state.g, state.noise))


def _packed(state: ExactState) -> ExactState:
    """With the live entries first, and no more places than some sample needs."""
    if not (is_concrete(state.g) and len(state.g)):
        return state
    ranks = (state.g != 0).cumsum(-1)
    n, places = (
        max(int(ranks[..., -1].max()), 1),
        torch.arange(ranks.shape[-1], device=ranks.device),
    )
    # As a stable sort would put them, in a fifth of its time.
    targets = (ranks - 1).where(state.g != 0, ranks[..., -1:] + places - ranks)
    kept = torch.empty_like(ranks).scatter_(-1, targets, places.expand_as(ranks))[..., :n]
    notes = state.notes.gather(-1, kept.expand(-1, state.notes.shape[1], -1))
    return state._replace(
        entries=state.entries.gather(-1, kept), g=state.g.gather(-1, kept), notes=notes
    )


def _revive(state: ExactState) -> tuple[Tensor, Tensor]:
    """Dead entries and a small g for each, or 0. A sample waits until few of its own are in doubt.

    Their g is σ² times a power of two, so its gradient is exact.
    """
    system, structure, alive = state.system, state.problem.structure, state.g != 0
    (N, K), count = system.atoms.shape[1:], alive.sum((1, 2))
    width = min(REVIVED * structure.largest_group, N - 1)
    entries, gain = (
        state.entries.new_zeros(len(count), 1, width),
        state.g.new_zeros(len(count), 1, width),
    )
    settled = count <= (12 * state.posterior.d.detach().sum((1, 2)) + 8).clamp(
        max=min(K / 2, N - 1)
    )
    with torch.no_grad():
        for rows, n in chunks(count * settled, N):
            live, g = state.entries[rows, :, :n], state.g[rows, :, :n]
            Q, S = outsiders(system.select(rows), live, g, state.noise[rows])
            growth = structure.pool(power(Q.relu() if structure.positive else Q)) / structure.pool(
                S
            )
            growth = growth.scatter_reduce_(-1, live, (g == 0).to(g.dtype) / TINY, "amin")
            best, places = growth.topk(width + 1)
            # Strictly above the next one, so that a group comes back whole.
            wanted = best[..., :-1] > best[..., -1:].clamp(min=1)
            entries[rows] = places[..., :-1]
            own = structure.pool(S).gather(-1, places[..., :-1]) * state.noise[rows]
            gain[rows] = wanted * (-own.log2()).round().exp2()
    return entries, gain * REVIVED_AT * state.noise
