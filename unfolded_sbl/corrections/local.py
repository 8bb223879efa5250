"""Learned choices for the matrix-free layer. Like the others, they start as the identity.

They read ratios, averages and the number of layers so far, so one layer can run any number of
times. The constants in the features bring each to about ±2. Saved weights depend on them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import silu

from unfolded_sbl.corrections.controller import Controlled, degrees
from unfolded_sbl.iteration.elementwise import bounded
from unfolded_sbl.iteration.problem import MEMORY, Problem, power
from unfolded_sbl.operators import Layout
from unfolded_sbl.priors.local import Choice, Evidence, LocalState, radii

CACHED_ENTRIES = 2**13  # that go through the network at once, so that its layers stay in cache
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
        def mean(values: Tensor) -> Tensor:
            return values.mean(-1, keepdim=True)

        q, tau_q, d, misfit, typical, stiffness, *_ = seen.measured
        M, N = problem.transform.shape
        share = mean(d) + 1e-6
        moved = mean(power(q[:, :-1] - state.q[:, :-1]) * d * d) / mean(d * tau_q)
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
            3 * mean(d * d) / share - 1.5,
            2 * mean(seen.level) - 2,
            mean(d * seen.level) / share / 2 - 1,
            6 * mean(1 / (1 + seen.ratio)) - 3,
            2 * (mean(seen.own[:, :1] / state.g) / share + 1e-3).log(),
            (moved + 1e-4).log() / 2 + 1,
            2 * seen.alike - 1,
            mean(tau_q.log()) - typical.log(),
            (mean(power(q[:, -1:]) / tau_q) + 1e-3).log(),
            (state.depth.clamp(max=40) + 2).log() - 2.5,
            d.new_tensor(constants).expand(len(d), 1, -1),
            state.memory,
        ]
        outputs = self.outputs(statistics).split([1] * 5 + [MEMORY], -1)
        return choice._replace(**dict(zip(self.CHOICES, outputs)))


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
        tau_q, typical, own = seen.measured.tau_q, seen.measured.typical, self.bias.dtype
        d, ratio, alike = seen.own[:, 1:2], seen.ratio, seen.alike
        features = [
            seen.level / 2 - 0.5,
            2 * ((ratio - 1) * (math.sqrt(count) / 6)).tanh(),
            (state.g / tau_q).log() / 3,
            (tau_q / typical).log().expand_as(d) / 2,
            4 * d - 1,
            (ratio * tau_q / (state.g + tau_q) + 0.02).log() / 2,  # MacKay's factor
        ]
        if seen.layout is not None:
            for box in (seen.near, seen.far):
                size, share, level = box.split(1, 1)
                g = (size + 1e-3 * typical) / (share + 1e-3)
                factor = size / (share * state.g + torch.finfo(d.dtype).tiny)
                features += [alike / 3 * (g / tau_q).log(), alike / 2 * (factor + 0.02).log()]
                features.append(alike * level)
            features += _neighbourhood(seen.layout, seen)
        shared = [choice.memory, 2 * alike - 1, 0 * alike + 2 / math.sqrt(count) - 1]
        outputs = self._by_entry(torch.cat(shared, -1).to(own), [part.to(own) for part in features])
        return choice._replace(
            **dict(zip(Choice._fields, (part.to(d.dtype) for part in outputs.split(1, 1))))
        )

    def _by_entry(self, shared: Tensor, features: list[Tensor]) -> Tensor:
        """The controller's outputs, with entries along the last axis, which needs no transposes."""
        net, B, H = self.controller, len(shared), self.WIDTH
        inputs = torch.cat([net.first.weight, net.last.weight[:, H:] / 2])
        offsets = (
            inputs[:, : self.SHARED] @ shared.mT + torch.cat([self.bias, net.last.bias])[:, None]
        )
        first, second, last = (
            weight.expand(B, -1, -1)
            for weight in (
                inputs[:, self.SHARED : self.SHARED + len(features)],
                net.second.weight,
                net.last.weight[:, :H],
            )
        )
        outputs = []
        for parts in zip(*(part.split(CACHED_ENTRIES, -1) for part in features)):
            mixed = offsets.baddbmm(first, torch.cat(parts, 1).clamp(-6, 6))
            hidden, direct = mixed.split([H, len(self.LIMITS)], 1)
            hidden = silu(net.second.bias[:, None].baddbmm(second, silu(hidden)))
            outputs.append(bounded(direct.baddbmm(last, hidden), self.LIMITS[0]))
        return torch.cat(outputs, -1)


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
    gram = stacked @ stacked.mT / N
    ridge = 1e-3 * gram[:, :1, :1] + 20 / N * centred.square().mean(-1, keepdim=True) + 1e-8
    identity = torch.eye(len(views), dtype=near.dtype, device=near.device)
    weights = torch.linalg.solve_ex(gram + ridge * identity, stacked @ centred.mT / N).result
    peaks = layout.local_mean(seen.ratio, radii(layout)[0], include_self=False).log1p()
    peaks = peaks - seen.level.mean(-1, keepdim=True)
    return [weights.mT @ stacked, *(seen.alike * each for each in (peaks, *kin))]
