"""A layer is one iteration of sparse Bayesian learning: a posterior step and a prior step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from unfolded_sbl.corrections import CORRECTIONS, Damping, EpsilonOffset, Gains, Prior
from unfolded_sbl.corrections.exact import EntryPrior, SampleGains
from unfolded_sbl.corrections.examples import ExamplePrior
from unfolded_sbl.corrections.local import LocalGains, LocalPrior
from unfolded_sbl.corrections.neighbours import Neighbours
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.epsilon import EpsilonRule, first_epsilon, require_rule
from unfolded_sbl.iteration.problem import MEMORY, Problem, State
from unfolded_sbl.operators import Operator
from unfolded_sbl.posteriors import cg, cholesky, noncircular, products, utamp
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.priors import local, mackay, paper
from unfolded_sbl.priors.mackay import NEGLIGIBLE, ExactState
from unfolded_sbl.priors.pooling import pooled
from unfolded_sbl.tensors import in_double, is_concrete, precision_of


class Layer(nn.Module, ABC):
    """`layer(state, problem)` is the next state. Each kind is named after its posterior step."""

    # A name in `learn`, which is also the layer's argument, and how to make n of that correction.
    CORRECTIONS: ClassVar[Mapping[str, Callable[[int], list[Any]]]]
    SETTINGS: ClassVar[Mapping[str, str]]  # the layer's arguments, by the network's names for them
    PRETRAINED: ClassVar[str]  # the file of its weights
    FACTORISES: ClassVar[bool] = True  # whether it works on the unitary transform of A

    @staticmethod
    def require_size(shape: tuple[int, int]) -> None:
        """Refuse a matrix that would take too long, before any work."""

    @classmethod
    def prepare(cls, operator: Operator, normalize: bool) -> None:
        """Do the work that depends on `A` alone."""
        cls.require_size(operator.shape)
        with torch.no_grad():
            operator.transform(precision_of(operator.dtype), normalize)

    @staticmethod
    def pose(batch: Batch, normalize: bool) -> Problem:
        return Problem.of(batch, normalize)

    @abstractmethod
    def start(self, problem: Problem) -> Any:
        """The state before the first layer."""


class UTAMPSBLLayer(Layer):
    """With no corrections it is the paper's Algorithm 3.

    Examples:
        >>> net = usbl.UnfoldedSBL(torch.eye(4), num_layers=2)
        >>> isinstance(net.layers[0], usbl.UTAMPSBLLayer), net.layers[0].damping().tolist()
        (True, [1.0, 1.0])
    """

    CORRECTIONS = CORRECTIONS | {"neighbours": Neighbours.stack, "examples": ExamplePrior.stack}
    SETTINGS = {"epsilon": "epsilon_rule"}
    PRETRAINED = "universal.safetensors"

    def __init__(
        self,
        epsilon_rule: EpsilonRule = "closed_form",
        damping: Damping | None = None,
        epsilon: EpsilonOffset | None = None,
        gains: Gains | None = None,
        prior: Prior | None = None,
        neighbours: Neighbours | None = None,
        examples: ExamplePrior | None = None,
    ) -> None:
        super().__init__()
        self.epsilon_rule = require_rule(epsilon_rule)
        self.damping, self.epsilon, self.gains, self.prior = damping, epsilon, gains, prior
        self.neighbours, self.examples = neighbours, examples

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Layers pickled by release 0.1 lack the later corrections."""
        later = dict.fromkeys({"neighbours", "examples"} - state["_modules"].keys())
        super().__setstate__(later | state)

    def start(self, problem: Problem) -> State:
        return problem.start(first_epsilon(self.epsilon_rule))

    def forward(self, state: State, problem: Problem) -> State:
        s_step, x_step = self.damping() if self.damping else (1, 1)
        gamma = self.epsilon(state.gamma) if self.epsilon else state.gamma
        posterior = self.gains.posterior if self.gains else utamp.posterior
        shrinkage: paper.Shrinkage = self.prior or paper.gaussian

        measured = posterior(state, problem, s_step)
        if self.prior and self.examples and problem.structure.examples:
            shrinkage = partial(self.examples, self.prior)
        elif self.prior and self.neighbours and problem.structure.layout:
            measured, advice = self.neighbours(problem, measured)
            shrinkage = partial(self.prior, advice=advice)
        return paper.prior(state, problem, measured, gamma, shrinkage, x_step, self.epsilon_rule)


class CholeskyLayer(Layer):
    """With no corrections it is MacKay's SBL.

    The prior step comes first, so that x is always an exact posterior mean. The start is the
    posterior of a flat prior, which costs next to nothing.
    """

    CORRECTIONS = CORRECTIONS | {"gains": SampleGains.stack, "prior": EntryPrior.stack}
    SETTINGS = {"prune": "prune"}
    PRETRAINED = "cholesky.safetensors"
    START_NOISE = 1e-2  # of the power of y

    def __init__(
        self,
        prune: float = NEGLIGIBLE,
        damping: Damping | None = None,
        epsilon: EpsilonOffset | None = None,
        gains: SampleGains | None = None,
        prior: EntryPrior | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= prune < 1:
            raise ValueError(f"prune must be at least 0 and below 1, not {prune!r}")
        self.prune = prune
        self.damping, self.epsilon, self.gains, self.prior = damping, epsilon, gains, prior

    @staticmethod
    def require_size(shape: tuple[int, int]) -> None:
        cholesky.require_affordable(shape)

    def start(self, problem: Problem) -> ExactState:
        system = System.of(problem)
        (M, N), B = problem.transform.shape, len(system.r)
        y_energy = in_double(problem.y_energy + problem.floor)
        g = y_energy / in_double(problem.transform.spectrum.sum(-1, keepdim=True))
        noise = self.START_NOISE * y_energy / M
        if problem.known_noise is not None:
            noise = noise.maximum(in_double(problem.known_noise))
        return ExactState(
            problem=problem,
            system=system,
            entries=torch.arange(N, device=g.device).expand(B, 1, N),
            g=g.expand(B, 1, N),
            noise=noise,
            posterior=cholesky.flat_posterior(system, g, noise),
            previous=None,
            notes=g.new_zeros(()).expand(B, 3 + mackay.ENTRY_MEMORY, N),
            memory=g.new_zeros(B, 1, MEMORY),
        )

    def forward(self, state: ExactState, problem: Problem) -> ExactState:
        step = plain = mackay.update(state)
        if self.damping:
            noise_step, g_step = self.damping().to(step.g.device)
            step = step._replace(g=g_step * step.g, noise=noise_step * step.noise)
        if self.epsilon:
            step = step._replace(g=step.g - self.epsilon(1).log().to(step.g.device))
        step = self.gains(state, step) if self.gains else step
        step = self.prior(state, plain, step) if self.prior else step
        if (layout := problem.structure.layout) is not None:
            step = pooled(state, layout, step)

        state = mackay.apply(state, step, self.prune)
        posterior = cholesky.posterior(state.system, state.entries, state.g, state.noise)
        return state._replace(posterior=posterior)


class CGLayer(Layer):
    """The exact posterior from products alone, and MacKay's update pooled over neighbours."""

    CORRECTIONS = CORRECTIONS | {"gains": LocalGains.stack, "prior": LocalPrior.stack}
    SETTINGS = {}
    PRETRAINED = "cg.safetensors"
    FACTORISES = False

    def __init__(
        self,
        damping: Damping | None = None,
        epsilon: EpsilonOffset | None = None,
        gains: LocalGains | None = None,
        prior: LocalPrior | None = None,
    ) -> None:
        super().__init__()
        self.damping, self.epsilon, self.gains, self.prior = damping, epsilon, gains, prior

    @classmethod
    def prepare(cls, operator: Operator, normalize: bool) -> None:
        """There is nothing to factorise."""

    @staticmethod
    def pose(batch: Batch, normalize: bool) -> Problem:
        return products.pose(batch)

    def start(self, problem: Problem) -> local.LocalState:
        return local.start(problem)

    def forward(self, state: local.LocalState, problem: Problem) -> local.LocalState:
        if not is_concrete(problem.r):  # nothing can stop the steps early
            return self.step(state, problem, cg.TRACED_STEPS)
        # The backward pass runs the layer again, so that only the state is kept.
        if torch.is_grad_enabled():
            return checkpoint(self.step, state, problem, use_reentrant=False)
        return self.step(state, problem)

    def step(
        self, state: local.LocalState, problem: Problem, most_steps: int = cg.MOST_STEPS
    ) -> local.LocalState:
        measured = noncircular.posterior(
            problem, state.g, state.noise, state.guess, state.circularity, most_steps
        )
        seen = local.observe(problem, measured)
        choice = local.plain_choice(state)
        choice = self.gains(state, problem, seen, choice) if self.gains else choice
        choice = self.prior(state, problem, seen, choice) if self.prior else choice
        if self.epsilon:
            choice = choice._replace(gain=choice.gain - self.epsilon(1).log())
        return local.update(state, problem, seen, choice, self.damping() if self.damping else None)


POSTERIORS: dict[str, type[Layer]] = {
    "utamp": UTAMPSBLLayer,
    "cholesky": CholeskyLayer,
    "cg": CGLayer,
}
