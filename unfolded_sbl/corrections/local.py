"""Learned choices for the matrix-free layer. Like the others, they start as the identity.

They read ratios, averages and the number of layers so far, so one layer can run any number of
times. The constants in the features bring each to about ±2. Saved weights depend on them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.corrections.controller import Controlled, EntryNetwork, degrees
from unfolded_sbl.iteration.elementwise import averaged, bounded, elementwise
from unfolded_sbl.iteration.problem import MEMORY, Problem, power
from unfolded_sbl.operators import Layout
from unfolded_sbl.priors.local import Choice, Evidence, LocalState, radii
from unfolded_sbl.priors.prediction import regression

LINE_RADIUS = 4


class LocalGains(Controlled):
    """For each sample: σ², the pace of g, the next guess, and notes that `LocalPrior` reads."""

    WIDTH = 32
    INPUTS = 18 + MEMORY
    LIMITS = (4, 8, 1, 0.7, 1) + (2,) * MEMORY
    CHOICES = ("noise", "noise_variance", "pace", "momentum", "growth", "memory")
    SLOPES = (0.5, 1, 0.3, 0.35, 0.5) + (0.5,) * MEMORY

    def forward(
        self, state: LocalState, problem: Problem, seen: Evidence, choice: Choice
    ) -> Choice:
        q, tau_q, d, misfit, typical, stiffness, *_ = seen.measured
        (M, N), L = problem.transform.shape, problem.r.shape[1]
        moved, twin = power(q[:, :L] - state.q[:, :L]), power(q[:, L:])
        entries = d, tau_q, state.g, seen.level, seen.ratio, seen.own[:, :1], moved, twin
        share, square, level, weighted, faint, size, moved, error, log_tau_q, twin = _means(
            *entries
        )
        share = share + 1e-6
        constants = (
            2 / math.sqrt(degrees(problem) * problem.structure.group_size) - 1,
            math.log(min(max(M / N, 0.1), 2)) + 1,
            float(problem.structure.positive),
        )
        statistics = [
            2 * misfit.log(),
            (typical / state.noise).log() - 1.5,
            stiffness.log() - 1.5,
            share.log() / 2 + 1,
            3 * share * N / M - 1,
            3 * square / share - 1.5,
            2 * level - 2,
            weighted / share / 2 - 1,
            6 * faint - 3,
            2 * (size / share + 1e-3).log(),
            (moved / error + 1e-4).log() / 2 + 1,
            2 * seen.alike - 1,
            log_tau_q - typical.log(),
            (twin + 1e-3).log(),
            (state.depth.clamp(max=40) + 2).log() - 2.5,
            d.new_tensor(constants).expand(len(d), 1, -1),
            state.memory,
        ]
        outputs = self.outputs(statistics).split([1] * 5 + [MEMORY], -1)
        return choice._replace(**dict(zip(self.CHOICES, outputs)))


@elementwise
def _means(d: Tensor, tau_q: Tensor, g: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
    level, ratio, size, moved, twin = given
    terms = d, d * d, level, d * level, 1 / (1 + ratio), size / g, moved * d * d, d * tau_q
    return tuple(map(averaged, (*terms, tau_q.log(), twin / tau_q)))


class LocalPrior(Controlled):
    """For each entry: the weights in its new g, and gains on what is reported."""

    WIDTH = 20
    SHARED = 2 + MEMORY  # the inputs that all entries of a sample share come first
    INPUTS = SHARED + 6 + 10  # then the entry's own, then its neighbours'
    LIMITS = (7,) * 8

    def forward(
        self, state: LocalState, problem: Problem, seen: Evidence, choice: Choice
    ) -> Choice:
        count = degrees(problem) * problem.structure.group_size
        tau_q, typical, d = seen.measured.tau_q, seen.measured.typical, seen.own[:, 1:2]
        entries = [state.g, tau_q, typical, seen.alike, seen.level, seen.ratio, d]
        if seen.layout is not None:
            entries += *seen.near.split(1, 1), *seen.far.split(1, 1)
            entries += _neighbourhood(seen.layout, seen)
        shared = [choice.memory, 2 * seen.alike - 1, 0 * seen.alike + 2 / math.sqrt(count) - 1]
        inputs = pad(torch.cat(shared, -1).to(self.bias), (0, self.INPUTS - self.SHARED))
        own = range(self.SHARED, self.INPUTS - 10 * (seen.layout is None))
        network = EntryNetwork.of(self.controller, self.bias, inputs, own, direct=0.5)
        outputs = _choices(network, math.sqrt(count), *(each.to(self.bias) for each in entries))
        return choice._replace(**dict(zip(Choice._fields, (each.to(d) for each in outputs))))


@elementwise
def _choices(network: EntryNetwork, sharpness: float, *given: Tensor) -> tuple[Tensor, ...]:
    g, tau_q, typical, alike, level, ratio, d, *around = given
    features = [
        level / 2 - 0.5,
        2 * ((ratio - 1) * (sharpness / 6)).tanh(),
        (g / tau_q).log() / 3,
        (tau_q / typical).log() / 2,
        4 * d - 1,
        (ratio * tau_q / (g + tau_q) + 0.02).log() / 2,  # MacKay's factor
    ]
    for size, share, their_level in (around[:3], around[3:6]) if around else ():
        their_g, factor = (size + 1e-3 * typical) / (share + 1e-3), size / (share * g + 1e-37)
        features += [alike / 3 * (their_g / tau_q).log(), alike / 2 * (factor + 0.02).log()]
        features.append(alike * their_level)
    outputs = network([*features, *around[6:]], lambda feature: feature.clamp(-6, 6))
    return tuple(map(bounded, outputs, LocalPrior.LIMITS))


def _neighbourhood(layout: Layout, seen: Evidence) -> list[Tensor]:
    """What other entries say of each one's level: in boxes, along lines, and in other bands.

    The first feature is their best linear forecast, fitted to this very sample.
    """
    centred, near, far = (part[:, 2:] for part in (seen.own, seen.near, seen.far))
    axes, N = len(layout.bands[0]), centred.shape[-1]
    lines = [[LINE_RADIUS * (i == j) for i in range(axes)] for j in range(axes) if axes > 1]
    views = [near, far, *(layout.local_mean(centred, line, include_self=False) for line in lines)]
    kin = [0 * near] * 2
    if len(layout.bands) > 1:
        smooth = (centred + 2 * near) / 3
        kin = [layout.of_parent(smooth), layout.across_bands(smooth)]
        kin = [each.where(each != smooth, near) for each in kin]  # never an entry's own level
        views += kin
    stacked = torch.cat(views, 1)
    weights = regression(stacked, centred, 20 * averaged(centred.square()) + 1e-8 * N)
    peaks = layout.local_mean(seen.ratio, radii(layout)[0], include_self=False).log1p()
    peaks = peaks - seen.level.mean(-1, keepdim=True)
    return [weights @ stacked, *(seen.alike * each for each in (peaks, *kin))]
