"""Hands layers and their state to the kernels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.corrections.controller import Controlled, constants, degrees
from unfolded_sbl.corrections.scalars import Damping, EpsilonOffset
from unfolded_sbl.fast import kernels
from unfolded_sbl.fast.products import products_of
from unfolded_sbl.fast.threads import run_pass
from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.problem import Problem, State
from unfolded_sbl.settling import Headway

OWN_PRODUCTS_UP_TO = 2**18  # entries of Φ, for a signal that is alone


class Runner:
    """A copy of the state, shared between torch for the products and NumPy for the kernels."""

    def __init__(self, layers: Sequence[Any], state: State, problem: Problem) -> None:
        x, q, s, gamma, memory = (
            _array(field).copy() for field in (state.x, state.q, state.s, state.gamma, state.memory)
        )
        real, B, first = gamma.dtype, len(x), layers[0]
        own = [state.tau_x, state.tau_q, state.epsilon, state.noise_variance, state.change]
        scalars = np.zeros((B, kernels.SCALARS), real)
        given = torch.cat([*own, problem.outside, problem.floor], 1)
        scalars[:, : kernels.SHARE] = _array(given)[..., 0]
        fixed = [
            problem.transform.shape[0],
            degrees(problem),
            1 if problem.r.is_complex() else 2,
            problem.known_noise is not None,
            first.epsilon_rule == "closed_form",
            np.finfo(real).eps ** 2,
            *constants(problem),
        ]
        variance = np.empty_like(gamma)
        self.work = kernels.Work(
            rows=np.arange(B),
            x=x,
            q=q,
            extrinsic=x if first.gains is None else np.empty_like(x),
            s=s,
            r=np.ascontiguousarray(_array(problem.r)),
            gamma=gamma[:, 0],
            variance=variance[:, 0],
            level=np.empty_like(gamma[:, 0]),
            memory=memory[:, 0],
            scalars=scalars,
            scratch=np.zeros((B, kernels.SCRATCH), real),
            spectrum=np.ascontiguousarray(_array(problem.transform.spectrum)),
            fixed=np.array(fixed, np.float64),
            layers=_layer_table(layers, real),
            gains=_controller(first.gains, real),
            prior=_controller(first.prior, real),
        )
        tensor = torch.from_numpy
        tau_x, tau_q, epsilon, noise, change = tensor(scalars[:, None, :5]).split(1, -1)
        self.state = State(
            x=tensor(x),
            tau_x=tau_x,
            s=tensor(s),
            q=tensor(q),
            tau_q=tau_q,
            gamma=tensor(gamma),
            epsilon=epsilon,
            noise_variance=noise,
            variance=tensor(variance),
            change=change,
            memory=tensor(memory),
        )
        self.rows = self.work.rows
        self.forward, self.adjoint = _products(problem.transform, self.work)

    def advance(self, index: int, x_is_zero: bool = False) -> None:
        product = np.zeros_like(self.work.s) if x_is_zero else self.forward(self.rows)
        run_pass(kernels.measurements, self.work, index, product)
        run_pass(kernels.unknowns, self.work, index, self.adjoint(self.rows))

    def headway(self, layers: int) -> Headway:
        """Of the samples that still run."""
        columns = [kernels.CHANGE, kernels.EXPECTED, kernels.RATIO, kernels.NOISE]
        return Headway(layers, *self.work.scalars[self.rows].T[columns])

    def drop(self, done: kernels.Array) -> int:
        """Leave those samples as they are from now on, and count the others."""
        going = self.rows[~done]
        self.rows = self.work.rows[: len(going)]
        self.rows[:] = going
        return len(going)


def _products(Phi: Transform, w: kernels.Work) -> tuple[Callable[..., kernels.Array], ...]:
    """Functions that give Φ times `w.extrinsic`, and Φᴴ times `w.s`, as these are by then."""
    alone = w.x.size == w.x.shape[-1] and w.x.size * w.s.size <= OWN_PRODUCTS_UP_TO
    if alone and isinstance(Phi, DenseTransform) and Phi.Phi.is_complex() == np.iscomplexobj(w.x):
        matrix = np.ascontiguousarray(_array(Phi.Phi))

        def bound(kernel: Any, vector: kernels.Array, out: kernels.Array) -> Callable[..., Any]:
            arguments = (matrix, vector[0, 0], out[0, 0])
            return lambda _: kernel(*arguments) or out

        return (
            bound(kernels.forward_one, w.extrinsic, np.empty_like(w.s)),
            bound(kernels.adjoint_one, w.s, np.empty_like(w.x)),
        )
    forward, adjoint = products_of(Phi)

    def times(product: Any, values: kernels.Array, rows: kernels.Array) -> kernels.Array:
        values = values if len(rows) == len(values) else values[rows]
        return product(torch.from_numpy(values)).contiguous().numpy()

    return partial(times, forward, w.extrinsic), partial(times, adjoint, w.s)


def _array(tensor: Tensor) -> kernels.Array:
    return tensor.numpy(force=True)


def _layer_table(layers: Sequence[Any], real: np.dtype) -> kernels.Array:
    def stacked(correction: str, parameter: str) -> Tensor:
        # Not getattr, which on modules is slow enough to show for one signal.
        return torch.stack([layer._modules[correction]._parameters[parameter] for layer in layers])

    table, first = np.ones((len(layers), kernels.LAYER_SIZE), real), layers[0]
    if first.damping is not None:
        table[:, : kernels.GAMMA_GAIN] = _array(Damping.steps(stacked("damping", "theta")))
    if first.epsilon is not None:
        table[:, kernels.GAMMA_GAIN] = _array(EpsilonOffset.gain(stacked("epsilon", "theta")))
    if first.gains is not None:
        table[:, kernels.THETA] = _array(stacked("gains", "theta"))
        table[:, kernels.GAINS_BIAS : kernels.PRIOR_BIAS] = _array(stacked("gains", "bias"))
    if first.prior is not None:
        table[:, kernels.PRIOR_BIAS :] = _array(stacked("prior", "bias"))
    return table


def _controller(correction: Controlled | None, real: np.dtype) -> kernels.Array:
    """The shared weights in the order that the kernels read them."""
    if correction is None:
        return np.empty(0, real)
    net = correction.controller
    first, second, last = (_array(linear.weight).T for linear in (net.first, net.second, net.last))
    # The last layer's bias, the limits, then its weights on the features and on the hidden layer.
    table = np.zeros((2 + kernels.FEATURES + len(second), kernels.OUTPUTS), real)
    used, gain = table[:, : last.shape[1]], np.divide(correction.SLOPES, correction.LIMITS)
    used[0], used[1] = gain * _array(net.last.bias), correction.LIMITS
    on_hidden, on_features = np.split(gain * last, [len(second)])
    used[2 : 2 + len(first)], used[-len(second) :] = on_features, on_hidden
    return np.concatenate([first, _array(net.second.bias), second, table], axis=None, dtype=real)
