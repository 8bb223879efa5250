"""The stack of layers."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_sbl import fast
from unfolded_sbl.batch import Batch, warn_of_divergence
from unfolded_sbl.closed_forms import rank_one_answer
from unfolded_sbl.corrections import CORRECTIONS
from unfolded_sbl.epsilon import EpsilonRule, first_epsilon, require_rule
from unfolded_sbl.layer import UTAMPSBLLayer
from unfolded_sbl.loop import require_count, status_of
from unfolded_sbl.operators import Operator, as_operator
from unfolded_sbl.problem import Problem, State, warn_unless_unit_scale
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import ArrayLike, is_concrete, keeping_field, precision_of
from unfolded_sbl.weights import Weights

PRETRAINED = Path(__file__).parent / "pretrained" / "universal.safetensors"


class UnfoldedSBL(nn.Module):
    """A fixed number of UTAMP-SBL iterations, as a layer from `y (..., M)` to `x (..., N)`.

    Args:
        A: The matrix `(M, N)`, or an operator. As a parameter it trains with the rest.
        num_layers: The number of iterations.
        learn: Any of "damping", "epsilon", "gains" and "prior". Untrained, none changes anything.
        normalize: Work on unit-norm columns and a rescaled `y`, so that units do not matter.
        joint: `y` is `(..., L, M)`, and the L samples share one support.
        epsilon: How ε is set: "closed_form" (line 13), "iterative", or a fixed number.
        checkpointing: Keep only each layer's input for the backward pass, and compute it again.
    """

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
    ) -> None:
        super().__init__()
        require_count(num_layers, "num_layers")
        self.learn = tuple(dict.fromkeys([learn] if isinstance(learn, str) else learn))
        if unknown := [name for name in self.learn if name not in CORRECTIONS]:
            raise ValueError(f"cannot learn {unknown[0]!r}; choose from {', '.join(CORRECTIONS)}")
        self.normalize, self.joint, self.checkpointing = bool(normalize), joint, checkpointing
        self.epsilon = require_rule(epsilon)
        self.operator = as_operator(A)
        corrections = {name: CORRECTIONS[name](num_layers) for name in self.learn}
        self.layers = nn.ModuleList(
            UTAMPSBLLayer(self.epsilon, **{name: each[i] for name, each in corrections.items()})
            for i in range(num_layers)
        )
        self.layers.to(self.operator.device, precision_of(self.operator.dtype))
        self._factorise()

    def forward(
        self, y: ArrayLike, A: ArrayLike | Operator | None = None, *, joint: bool | None = None
    ) -> Tensor:
        """The estimate of `x`. `A` and `joint`, if given, replace the network's for this call."""
        batch = self._batch(y, A, joint, None, finite=False)
        device = batch.y.device.type
        mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if mixed else nullcontext():
            if not self.normalize:
                warn_unless_unit_scale(batch)
            if not is_concrete(batch.y) or self._needs_gradient(batch):
                x, lost = self._estimate(batch)
            else:
                with torch.no_grad():
                    x, lost = batch.by_tiles(self._estimate)
        warn_of_divergence(batch.restore(lost))
        return batch.restore(x)

    def infer(
        self,
        y: ArrayLike,
        A: ArrayLike | Operator | None = None,
        *,
        joint: bool | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Result:
        """The estimate with its variances, noise level and status. It has no gradient."""
        batch = self._batch(y, A, joint, noise_variance, finite=True)
        if not self.normalize:
            warn_unless_unit_scale(batch)

        def solve_tile(tile: Batch) -> Result:
            problem = Problem.of(tile, self.normalize)
            state = self.last_state(problem)
            status = status_of(state.change)
            return problem.result(state, torch.full_like(status, len(self.layers)), status)

        return batch.solve(solve_tile)

    def states(self, problem: Problem) -> Iterator[State]:
        """The state after each layer. `state.x * problem.units` is in the user's units."""
        state = problem.start(first_epsilon(self.epsilon))
        for layer in self.layers:
            if self.checkpointing and torch.is_grad_enabled():
                state = checkpoint(layer, state, problem, use_reentrant=False)
            else:
                state = layer(state, problem)
            yield state

    def last_state(self, problem: Problem) -> State:
        """The state after the last layer, by the fast path where that can run."""
        if problem.transform.rank_one:
            return rank_one_answer(problem.start(), problem)
        if fast.can_run(self.layers, problem):
            return fast.run(self.layers, problem, first_epsilon(self.epsilon))
        for state in self.states(problem):  # noqa: B007
            pass
        return state

    def weights(self) -> Weights:
        """A copy of the settings and of the layers' parameters."""
        settings = {
            "num_layers": len(self.layers),
            "learn": list(self.learn),
            "normalize": self.normalize,
            "joint": bool(self.joint),
            "epsilon": self.epsilon,
        }
        tensors = {name: p.detach().cpu().clone() for name, p in self.layers.named_parameters()}
        return Weights(settings, tensors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, without `A`, as safetensors."""
        self.weights().write(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], A: ArrayLike | Operator) -> Self:
        """A saved network or a training checkpoint, on any `A`."""
        weights, operator = Weights.read(path), as_operator(A)
        try:
            # The start values are overwritten, so they must not use up the user's random numbers.
            with torch.random.fork_rng(devices=[]):
                net = cls(operator, **weights.settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} has settings that this release cannot use: {error}") from None
        parameters = dict(net.layers.named_parameters())
        if _shapes(parameters) != _shapes(weights.tensors):
            raise ValueError(f"{path} is damaged: its tensors do not fit {weights.settings}")
        for name, parameter in parameters.items():
            if not weights.tensors[name].isfinite().all():
                raise ValueError(f"{path} is damaged: {name} is not finite")
            parameter.detach().copy_(weights.tensors[name])
        return net

    @classmethod
    def pretrained(
        cls, A: ArrayLike | Operator, num_layers: int = 16, *, joint: bool = False
    ) -> Self:
        """The weights that ship in the package, for any `A`. They are tuned for 10, 16 and 32."""
        net = cls.load(PRETRAINED, A)
        if num_layers not in range(1, len(net.layers) + 1):
            raise ValueError(
                f"pretrained networks have 1 to {len(net.layers)} layers, such as 10, 16 or 32, "
                f"not {num_layers!r}"
            )
        # Every layer was trained to give its best estimate, so the first ones are a network too.
        del net.layers[int(num_layers) :]
        net.joint = joint
        return net

    def extra_repr(self) -> str:
        return f"learn={self.learn}, normalize={self.normalize}, joint={self.joint}"

    def _batch(
        self, y: Any, A: Any, joint: bool | None, noise_variance: Any, finite: bool
    ) -> Batch:
        A, joint = self.operator if A is None else A, self.joint if joint is None else joint
        return Batch.of(A, y, joint, noise_variance, finite)

    def _needs_gradient(self, batch: Batch) -> bool:
        if not torch.is_grad_enabled():
            return False
        values = [part.values for part in batch.operator.modules() if isinstance(part, Operator)]
        return any(t.requires_grad for t in (batch.y, *values, *self.layers.parameters()))

    def _estimate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """x, and which samples blew up. Those get zero, so that they cannot ruin a whole model."""
        problem = Problem.of(batch, self.normalize)
        x = self.last_state(problem).x
        lost = problem.blown_up(x)
        if not is_concrete(lost) or lost.any():
            x = x.masked_fill(lost, 0)
        return x * problem.units, lost

    def _factorise(self) -> None:
        """Now rather than in the first call, which may be traced."""
        with torch.no_grad():
            self.operator.transform(precision_of(self.operator.dtype), self.normalize)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_field(fn), recurse)
        self._factorise()
        return self


def _shapes(tensors: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(tensor, "shape", None) for name, tensor in tensors.items()}
