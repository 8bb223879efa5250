"""Hands layers and their state to the kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.corrections.controller import WIDTH, Controlled, constants, degrees
from unfolded_sbl.fast.code import Code, Kernel
from unfolded_sbl.fast.kernels import GIVEN, NOTES, NUMBERS, Variant, compiled
from unfolded_sbl.fast.products import Map, products_of
from unfolded_sbl.fast.threads import run_pass
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.iteration.settling import Headway

HEADWAY = [NUMBERS.index(name) for name in ("change", "expected_nmse", "tau_q_ratio", "noise")]
# A layer's own parameters: the kernels' name, the correction, its own name, and its size.
OWN = (
    ("damping.theta", "damping", "theta", 2),
    ("epsilon.theta", "epsilon", "theta", 1),
    ("gains.theta", "gains", "theta", 1),
    ("gains.first.bias", "gains", "bias", WIDTH),
    ("prior.first.bias", "prior", "bias", WIDTH),
)


def variant_of(layer: Any, problem: Problem) -> Variant:
    r, learned = problem.r, (layer.gains is not None, layer.prior is not None)
    return Variant(problem.scale.itemsize, 1 + r.is_complex(), r.shape[1] > 1, *learned)


class Runner:
    """A state that the kernels update in place. They know tensors by their addresses alone."""

    def __init__(
        self,
        layers: Sequence[Any],
        state: State,
        problem: Problem,
        kind: Callable[[int], Code] = Code,
    ) -> None:
        """With gains, `state` must be the start, where x is zero."""
        (B, L, K), (M, N), first = problem.r.shape, problem.transform.shape, layers[0]
        self.layers, self.real, self.held = layers, problem.scale.dtype, list[Tensor]()
        self.kernels = compiled(variant_of(first, problem), kind)
        self.forward, self.adjoint = products_of(problem.transform)

        x, q, s, gamma = (
            field.resolve_conj().clone(memory_format=torch.contiguous_format)
            for field in (state.x, state.q, state.s, state.gamma)
        )
        self.extrinsic = x if first.gains is None else torch.zeros_like(x)
        numbers = gamma.new_zeros(len(NUMBERS), B)
        own = (state.tau_x, state.tau_q, state.epsilon, state.noise_variance, state.change)
        given = torch.cat([*own, problem.outside, problem.floor, state.memory], -1)
        numbers[: len(GIVEN)] = given[:, 0].T
        tau_x, tau_q, epsilon, noise, change = numbers[: len(own), :, None, None]
        memory = numbers[len(GIVEN) - len(NOTES) : len(GIVEN)].T[:, None]
        self.state = State(
            x, tau_x, s, q, tau_q, gamma, epsilon, noise, torch.empty_like(gamma), change, memory
        )
        self.numbers, self.order, self.running = numbers.numpy(), np.arange(B, dtype=np.int64), B

        tensors = {"x": x, "q": q, "s": s, "extrinsic": self.extrinsic, "gamma": gamma}
        tensors |= {"variance": self.state.variance, "numbers": numbers}
        self.held += tensors.values()
        self.zeros = self._address(gamma.new_zeros(2), 2)
        self.arguments: dict[str, Any] = {
            **{name: tensor.data_ptr() for name, tensor in tensors.items()},
            **{f"constant{n}": value for n, value in enumerate(constants(problem))},
            **self._controller("gains", first.gains),
            **self._controller("prior", first.prior),
            **dict(zip("BLKMN", (B, L, K, M, N))),
            "r": self._address(problem.r, s.numel(), s.dtype),
            "spectrum": self._address(problem.transform.spectrum, K),
            "rows": self.order.ctypes.data,
            "degrees": degrees(problem),
            "known_noise": problem.known_noise is not None,
            "tune_epsilon": first.epsilon_rule == "closed_form",
        }

    @property
    def rows(self) -> np.ndarray:
        """The samples that still run."""
        return self.order[: self.running]

    def advance(self, index: int, x_is_zero: bool = False) -> None:
        for name, correction, parameter, size in OWN:
            self.arguments[name] = self._own(index, correction, parameter, size)
        following = min(index + 1, len(self.layers) - 1)
        self.arguments["next_theta"] = self._own(following, "gains", "theta", 1)
        s, (measurements, unknowns) = self.state.s, self.kernels
        product = torch.zeros_like(s) if x_is_zero else self._times(self.forward, self.extrinsic)
        self._run(measurements, product, s)
        self._run(unknowns, self._times(self.adjoint, s), self.extrinsic)

    def headway(self, layers: int) -> Headway:
        """Of the samples that still run."""
        return Headway(layers, *self.numbers[HEADWAY, : self.running])

    def drop(self, done: np.ndarray) -> None:
        """Leave those of the running samples as they are, until `finish`."""
        if done.any():
            going_first = np.argsort(done, kind="stable")
            self.order[: len(done)] = self.order[going_first]
            self.numbers[:, : len(done)] = self.numbers[:, going_first]
            self.running -= int(done.sum())

    def finish(self) -> State:
        self.numbers[:, self.order] = self.numbers.copy()
        return self.state

    def launch(self, kernel: Kernel, length: int) -> None:
        run_pass(kernel, kernel.packed(self.arguments), self.running, length)

    def _times(self, product: Map, values: Tensor) -> Tensor:
        if self.running < values.shape[0]:
            values = values.index_select(0, torch.from_numpy(self.rows))
        return product(values)

    def _run(self, kernel: Kernel, product: Tensor, like: Tensor) -> None:
        product = _readable(product, like.dtype)
        _require_size(product, self.running * (length := like.numel() // like.shape[0]))
        self.arguments["product"] = product.data_ptr()
        self.launch(kernel, length)

    def _own(self, index: int, correction: str, name: str, size: int) -> int:
        # Not getattr, which on modules is slow enough to show for one signal.
        module = self.layers[index]._modules.get(correction)
        return self.zeros if module is None else self._address(module._parameters[name], size)

    def _controller(self, name: str, correction: Controlled | None) -> dict[str, int]:
        if correction is None:
            return {}
        net, inputs, outputs = correction.controller, correction.INPUTS, len(correction.LIMITS)
        return {
            f"{name}.first.weight": self._address(net.first.weight, WIDTH * inputs),
            f"{name}.second.weight": self._address(net.second.weight, WIDTH * WIDTH),
            f"{name}.second.bias": self._address(net.second.bias, WIDTH),
            f"{name}.last.weight": self._address(net.last.weight, outputs * (WIDTH + inputs)),
            f"{name}.last.bias": self._address(net.last.bias, outputs),
        }

    def _address(self, tensor: Tensor, size: int, dtype: torch.dtype | None = None) -> int:
        """Of `tensor` as the kernels read it, valid for as long as the runner lives."""
        _require_size(tensor, size)
        self.held.append(_readable(tensor, dtype or self.real))
        return self.held[-1].data_ptr()


def _readable(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype != dtype or not tensor.is_cpu or tensor.is_conj() or tensor.is_neg():
        tensor = tensor.to("cpu", dtype).resolve_conj().resolve_neg()
    return tensor.contiguous()


def _require_size(tensor: Tensor, size: int) -> None:
    """The kernels check no bounds."""
    if tensor.numel() != size:
        raise ValueError(f"the layer expected {size} numbers, but got shape {tuple(tensor.shape)}")
