"""The stack of layers."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_sbl import fast
from unfolded_sbl.gate.batch import Batch, Fields, warn, warn_of_divergence
from unfolded_sbl.gate.examples import Examples
from unfolded_sbl.gate.screening import screened, solve_screened
from unfolded_sbl.gate.structure import Structure, yes_or_no
from unfolded_sbl.iteration import uncertainty
from unfolded_sbl.iteration.closed_forms import rank_one_answer
from unfolded_sbl.iteration.epsilon import EpsilonRule, first_epsilon, require_rule
from unfolded_sbl.iteration.loop import iterate_until, require_count, status_of
from unfolded_sbl.iteration.problem import Problem, warn_unless_unit_scale
from unfolded_sbl.iteration.settling import EARLIEST, Headway, StopRule
from unfolded_sbl.layer import POSTERIORS, Layer
from unfolded_sbl.operators import Operator, as_operator
from unfolded_sbl.operators.parts import real_form
from unfolded_sbl.operators.platform import without_autocast
from unfolded_sbl.pretrained import (
    FOLDER,
    MANY_TWINS,
    NEIGHBOURS,
    needs_many_twins,
    require_depth,
    set_depth,
    suitable_posterior,
)
from unfolded_sbl.priors.mackay import NEGLIGIBLE, ExactState
from unfolded_sbl.result import Result, Status
from unfolded_sbl.supports.inclusion import inclusion
from unfolded_sbl.tensors import ArrayLike, is_concrete, is_plain, keeping_field, precision_of
from unfolded_sbl.weights import Weights

PRETRAINED = FOLDER / POSTERIORS["utamp"].PRETRAINED  # as in release 0.1


class UnfoldedSBL(nn.Module):
    """A fixed number of SBL iterations, as a layer from `y (..., M)` to `x (..., N)`.

    Args:
        A: The matrix `(M, N)`, one for each sample `(B, M, N)`, or an operator. As a parameter it
            trains with the rest.
        num_layers: The number of iterations.
        learn: Any of "damping", "epsilon", "gains" and "prior". Untrained, none changes anything.
            With "prior", the paper's posterior also takes "neighbours", which needs a grid.
        normalize: Work on unit-norm columns and a rescaled `y`, so that units do not matter.
        joint: `y` is `(..., L, M)`, and the L samples share one support.
        epsilon: How ε is set: "closed_form" (line 13), "iterative", or a fixed number.
        checkpointing: Keep only each layer's input for the backward pass, and compute it again.
        posterior: "utamp" is the paper's. "cholesky" is exact, for nearly parallel columns.
            "cg" is the same from products alone, for any size, and always normalises.
        prune: With "cholesky", entries this far below the mean are dropped, which saves time.
        twins: With "cg", the problems of known truth that give the variances. One is pooled over
            neighbours. Nearly parallel columns need about 15, and each costs as much as `y`.
        grid: The shape in which x is laid out, if neighbours may be alike.
        groups: A length, or N labels, of entries that are zero together.
        positive: x ≥ 0.
        real: x is real although `A` or `y` is complex.

    Attributes:
        layers: An `nn.ModuleList`, with one iteration in each.

    Examples:
        >>> A, x = torch.randn(40, 100), torch.eye(100)[:8]
        >>> net = usbl.UnfoldedSBL(A, num_layers=4, normalize=True)
        >>> (net(x @ A.T) - x).square().mean().backward()
        >>> net.layers[0].damping.theta.grad.shape
        torch.Size([2])
    """

    # The defaults, which also serve networks that were pickled before a setting existed.
    epsilon: EpsilonRule = "closed_form"
    posterior = "utamp"
    prune = NEGLIGIBLE
    twins = 1
    structure = Structure()
    real = False

    def __init__(
        self,
        A: ArrayLike | Operator,
        num_layers: int = 16,
        learn: Iterable[str] = ("damping", "epsilon"),
        normalize: bool = False,
        *,
        joint: bool = False,
        epsilon: EpsilonRule = "closed_form",
        checkpointing: bool = False,
        posterior: str = "utamp",
        prune: float = NEGLIGIBLE,
        twins: int = 1,
        grid: int | Sequence[int] | None = None,
        groups: ArrayLike = None,
        positive: bool = False,
        real: bool = False,
    ) -> None:
        super().__init__()
        require_count(num_layers, "num_layers")
        require_count(twins, "twins")
        self.learn = tuple(dict.fromkeys([learn] if isinstance(learn, str) else learn))
        kind = _kind(posterior)
        if unknown := [name for name in self.learn if name not in kind.CORRECTIONS]:
            choices = ", ".join(kind.CORRECTIONS)
            raise ValueError(f"cannot learn {unknown[0]!r}; choose from {choices}")
        _require_prior(self.learn)
        self.normalize, self.joint, self.checkpointing = bool(normalize), joint, checkpointing
        self.posterior, self.epsilon = posterior, require_rule(epsilon)
        self.prune, self.twins = prune, int(twins)
        for name in ("epsilon", "prune", "twins"):
            is_used = name in kind.SETTINGS or (name, posterior) == ("twins", "cg")
            if not is_used and getattr(self, name) != getattr(UnfoldedSBL, name):
                raise ValueError(f"posterior={posterior!r} has no use for {name}; leave it out")
        self.operator, self.real = as_operator(A), yes_or_no(real, "real")
        N = self.operator.shape[1]
        self.structure = Structure.of(N, grid=grid, groups=groups, positive=positive)
        if grid is not None and posterior == "utamp" and "neighbours" not in self.learn:
            warn("no layer reads grid; use pretrained(), or learn 'prior' and 'neighbours'")

        settings = {ours: getattr(self, name) for name, ours in kind.SETTINGS.items()}
        corrections = {name: kind.CORRECTIONS[name](num_layers) for name in self.learn}
        self.layers = nn.ModuleList(
            kind(**settings, **{name: each[i] for name, each in corrections.items()})
            for i in range(num_layers)
        )
        self.layers.to(self.operator.device, precision_of(self.operator.dtype))
        self._factorise()

    def forward(
        self, y: ArrayLike, A: ArrayLike | Operator | None = None, *, joint: bool | None = None
    ) -> Tensor:
        """The estimate of `x`. `A` and `joint`, if given, replace the network's for this call.

        Examples:
            >>> net = usbl.UnfoldedSBL.pretrained(torch.randn(40, 100), 10)
            >>> net(torch.randn(8, 40)).shape, net(torch.randn(50), A=torch.randn(50, 70)).shape
            (torch.Size([8, 100]), torch.Size([70]))
        """
        batch = self._batch(y, A, joint, None, finite=False)
        whole = not is_concrete(batch.y) or self._needs_gradient(batch)

        def estimate(part: Batch) -> Fields:
            if whole:
                return self._estimate(part)
            with torch.no_grad():
                return part.by_tiles(self._estimate)

        with without_autocast(batch.y.device):
            self._admit(batch)
            fields = screened(batch, estimate) if self._screens else estimate(batch)
        warn_of_divergence(batch.restore(fields["lost"]))
        return batch.restore(fields["x"])

    def infer(
        self,
        y: ArrayLike,
        A: ArrayLike | Operator | None = None,
        *,
        joint: bool | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Result:
        """The estimate with its variances, noise level and status. It has no gradient.

        Examples:
            >>> A = np.random.default_rng(0).normal(size=(40, 100))
            >>> result = usbl.UnfoldedSBL.pretrained(A).infer(3 * A[:, 7])
            >>> np.flatnonzero(result.probability > 0.5)
            array([7])
        """
        return self.solve(self._batch(y, A, joint, noise_variance, finite=True))

    def solve(self, batch: Batch) -> Result:
        """`infer`, for input that has passed the gate."""

        def solve_tile(tile: Batch) -> Result:
            problem = self.pose(tile)
            state = self.last_state(problem)
            result = self.report(problem, state)
            if isinstance(state, ExactState) and result.probability is not None:
                result = result._replace(probability=inclusion(state, result))
            return problem.in_units(result)

        with torch.no_grad():
            self._admit(batch)
        return solve_screened(batch, solve_tile) if self._screens else batch.solve(solve_tile)

    def report(self, problem: Problem, state: Any, residual: Tensor | None = None) -> Result:
        """What the last state says, in the problem's units. Its `residual` saves a product."""
        status = status_of(state.change)
        result = problem.checked(state, torch.full_like(status, len(self.layers)), status, residual)
        if not (self.normalize and "prior" in self.learn):  # then it is the textbook's answer
            return result
        with fast.fused_formulas() if is_plain(problem.r) else nullcontext():
            probability = uncertainty.probability(problem, state)
        probability = probability.masked_fill_(result.status == Status.DIVERGED, 0.5)
        if self._screens:  # only then is the spectrum known
            result = uncertainty.covering_a_dense_x(problem, result)
        return uncertainty.covering(problem, result)._replace(probability=probability)

    def pose(self, batch: Batch) -> Problem:
        """The problem in the form that the layers work on."""
        return _kind(self.posterior).pose(batch._replace(twins=self.twins), self.normalize)

    def states(self, problem: Problem) -> Iterator[Any]:
        """The state after each layer. `state.x * problem.units` is in the user's units."""
        state = cast(Layer, self.layers[0]).start(problem)
        for layer in self.layers:
            if self.checkpointing and torch.is_grad_enabled():
                state = checkpoint(layer, state, problem, use_reentrant=False)
            else:
                state = layer(state, problem)
            yield state

    def last_state(self, problem: Problem) -> Any:
        """The state after the last layer, by the fast path where that can run."""
        if self.posterior == "utamp" and problem.transform.rank_one:
            return rank_one_answer(problem.start(), problem)
        if problem.is_plain and fast.can_run(self.layers, problem):
            return fast.run(self.layers, problem, first_epsilon(self.epsilon))
        fuse = self.posterior != "utamp" and is_plain(problem.r)
        with fast.fused_formulas() if fuse else nullcontext():
            for state in self.states(problem):  # noqa: B007
                pass
        return state

    def settled_state(self, problem: Problem, rule: StopRule) -> tuple[Any, Tensor]:
        """Each sample's state when `rule` stops it, and its number of layers.

        Without gradients, and for layers that are all alike, as the shipped ones are.
        """
        if problem.transform.rank_one:
            return self.last_state(problem), torch.ones_like(problem.scale, dtype=torch.int64)
        if problem.is_plain and fast.can_run([self.layers[0]], problem):
            return fast.run_until(rule, self.layers, problem, first_epsilon(self.epsilon))
        start, layers = cast(Layer, self.layers[0]).start(problem), iter(self.layers)
        return iterate_until(
            lambda count, *states: rule(Headway.of(count, *states)) & (count >= EARLIEST),
            lambda state, problem: next(layers)(state, problem),
            start,
            problem,
            len(self.layers),
        )

    def weights(self) -> Weights:
        """A copy of the settings and of the layers' parameters."""
        settings = {
            "num_layers": len(self.layers),
            "learn": list(self.learn),
            "normalize": self.normalize,
            "joint": bool(self.joint),
            "epsilon": self.epsilon,
        }
        # Only where they matter, so that earlier releases open all that they can run.
        for name in ("posterior", "prune", "twins", "real"):
            if getattr(self, name) != getattr(UnfoldedSBL, name):
                settings[name] = getattr(self, name)
        settings |= self.structure.settings()
        tensors = {name: p.detach().cpu().clone() for name, p in self.layers.named_parameters()}
        if self.structure.examples is not None:
            tensors |= self.structure.examples.tensors()
        return Weights(settings, tensors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, without `A`, as safetensors.

        Examples:
            >>> usbl.UnfoldedSBL(torch.eye(4), num_layers=3).save("net.safetensors")
        """
        self.weights().write(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], A: ArrayLike | Operator) -> Self:
        """A saved network or a training checkpoint, on any `A`.

        Examples:
            >>> usbl.UnfoldedSBL(torch.eye(4), num_layers=3).save("net.safetensors")
            >>> len(usbl.UnfoldedSBL.load("net.safetensors", torch.randn(40, 100)).layers)
            3
        """
        weights, operator = Weights.read(path), as_operator(A)
        try:
            # The start values are overwritten, so they must not use up the user's random numbers.
            with torch.random.fork_rng(devices=[]):
                net = cls(operator, **weights.settings)
            net.structure = net.structure._replace(examples=Examples.take_from(weights.tensors))
            net.structure.require_size(operator.shape[1])
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} cannot be used here: {error}") from None
        weights.copy_into(net.layers, path)
        return net

    @classmethod
    def pretrained(
        cls,
        A: ArrayLike | Operator,
        num_layers: int = 16,
        *,
        joint: bool = False,
        posterior: str = "auto",
        grid: int | Sequence[int] | None = None,
        groups: ArrayLike = None,
        positive: bool = False,
        real: bool = False,
    ) -> Self:
        """The weights that ship in the package, for any `A`. They are tuned for 10, 16 and 32.

        `posterior="auto"` takes the cheapest that suits `A`, and "cg" the `twins` that it needs.

        Examples:
            >>> blur = np.exp(-((np.arange(60)[:, None] - np.arange(60)) ** 2) / 8)
            >>> random = np.random.default_rng(0).normal(size=(100, 200))
            >>> [usbl.UnfoldedSBL.pretrained(A).posterior for A in (blur, random)]
            ['cholesky', 'utamp']
        """
        require_depth(num_layers, posterior)
        operator = as_operator(A)
        structure = Structure.of(operator.shape[1], grid=grid, groups=groups, positive=positive)
        stacked = operator.dtype.is_complex and (real or positive)
        is_probed = posterior in ("auto", "cg")  # the real form of a matrix is a copy
        posed = real_form(operator) if stacked and is_probed else operator
        if chosen := posterior == "auto":
            posterior = suitable_posterior(posed)
        _kind(posterior).prepare(operator, True)
        many = posterior == "cg" and needs_many_twins(posed, if_ill_conditioned=True)
        net = cls.load(MANY_TWINS if many else FOLDER / _kind(posterior).PRETRAINED, operator)
        set_depth(net.layers, num_layers)
        if posterior == "utamp" and (structure.layout or operator.layout):
            trained = cls.load(NEIGHBOURS, [[1.0]]).get_submodule("layers.0.neighbours")
            with torch.random.fork_rng(devices=[]):
                net.add_correction("neighbours")
            net.get_submodule("layers.0.neighbours").load_state_dict(trained.state_dict())
        net.joint, net.structure, net.real = joint, structure, yes_or_no(real, "real")
        if chosen and posterior != "utamp":
            net.register_load_state_dict_pre_hook(_follow_the_state_dict)
        return net

    def add_correction(self, name: str) -> None:
        """Give every layer one more correction, named as in `learn`. As yet it changes nothing.

        Examples:
            >>> net = usbl.UnfoldedSBL(torch.eye(4), learn=["damping"])
            >>> net.add_correction("prior")
            >>> net.learn
            ('damping', 'prior')
        """
        choices = [each for each in _kind(self.posterior).CORRECTIONS if each not in self.learn]
        if name not in choices:
            raise ValueError(f"cannot add {name!r}; choose from {', '.join(choices)}")
        _require_prior((*self.learn, name))
        made = _kind(self.posterior).CORRECTIONS[name](len(self.layers))
        for layer, correction in zip(self.layers, made):
            setattr(layer, name, correction)
        self.layers.to(self.operator.device, precision_of(self.operator.dtype))
        self.learn = (*self.learn, name)

    def extra_repr(self) -> str:
        settings = self.weights().settings.items()
        return ", ".join(f"{k}={v!r}" for k, v in settings if k not in ("num_layers", "groups"))

    @property
    def _screens(self) -> bool:
        return self.normalize and _kind(self.posterior).FACTORISES

    def _batch(
        self, y: Any, A: Any, joint: bool | None, noise_variance: Any, finite: bool
    ) -> Batch:
        A, joint = self.operator if A is None else A, self.joint if joint is None else joint
        batch = Batch.of(A, y, joint, noise_variance, finite)
        self.structure.require_size(batch.operator.shape[1])
        return batch.knowing(self.structure, self.real)._replace(twins=self.twins)  # for its tiles

    def _admit(self, batch: Batch) -> None:
        _kind(self.posterior).require_size(batch.operator.shape)
        if not self.normalize and self.posterior == "utamp":
            warn_unless_unit_scale(batch)

    def _needs_gradient(self, batch: Batch) -> bool:
        if not torch.is_grad_enabled():
            return False
        values = [part.values for part in batch.operator.modules() if isinstance(part, Operator)]
        return any(t.requires_grad for t in (batch.y, *values, *self.layers.parameters()))

    def _estimate(self, batch: Batch) -> Fields:
        """x, and which samples blew up. Those get zero, so that they cannot ruin a whole model."""
        problem = self.pose(batch)
        state = self.last_state(problem)
        x, noise = state.x, state.noise_variance * problem.scale.square()
        lost = problem.blown_up(x)
        if not is_concrete(lost) or lost.any():
            x = x.masked_fill(lost, 0)
        return {"x": x * problem.units, "noise_variance": noise, "lost": lost}

    def _factorise(self) -> None:
        """Now rather than in the first call, which may be traced."""
        _kind(self.posterior).prepare(self.operator, self.normalize)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_field(fn), recurse)
        self._factorise()
        return self


def _follow_the_state_dict(net: UnfoldedSBL, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Release 0.1's `pretrained` always had the paper's posterior, and so have its state dicts."""
    if net.posterior != "utamp" and f"{prefix}layers.0.gains.theta" in state:
        old = net.pretrained(net.operator, len(net.layers), posterior="utamp")
        old.layers.requires_grad_(
            any(parameter.requires_grad for parameter in net.layers.parameters())
        )
        net.layers, net.posterior, net.prune, net.learn = old.layers, "utamp", old.prune, old.learn
        warn(
            "these weights are for posterior='utamp', so the network now has such layers; pass "
            "that to pretrained(), or make any optimiser after loading"
        )


def _require_prior(learn: tuple[str, ...]) -> None:
    for name in ("neighbours", "examples"):
        if name in learn and "prior" not in learn:
            raise ValueError(f"{name!r} corrects the learned prior, so learn 'prior' too")


def _kind(posterior: str) -> type[Layer]:
    if posterior not in POSTERIORS:
        raise ValueError(f"unknown posterior {posterior!r}; choose from {', '.join(POSTERIORS)}")
    return POSTERIORS[posterior]
