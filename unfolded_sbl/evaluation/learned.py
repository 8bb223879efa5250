"""What each layer has learned, as a few named numbers."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections import Damping, EpsilonOffset, Gains, Prior
from unfolded_sbl.corrections.exact import EntryPrior, SampleGains
from unfolded_sbl.network import UnfoldedSBL


@contextmanager
def watch_learned_values(net: UnfoldedSBL) -> Iterator[dict[str, list[float]]]:
    """After the block, the dictionary holds each named value for every layer.

    Gains and priors adapt to the signal, so theirs are medians over what the block has run.
    """
    seen: dict[str, dict[int, list[Tensor]]] = defaultdict(lambda: defaultdict(list))

    def note(index: int, values: dict[str, Tensor]) -> None:
        for name, value in values.items():
            seen[name][index].append(value.detach().flatten())

    def hook(index: int, module: nn.Module, inputs: Any, output: Any) -> None:
        note(index, _adaptive_values(module, inputs, output))

    medians: dict[str, list[float]] = {}
    with ExitStack() as hooks:
        for index, layer in enumerate(net.layers):
            for correction in layer.children():
                note(index, _fixed_values(correction))
                hooks.enter_context(correction.register_forward_hook(partial(hook, index)))
        yield medians
    for name, layers in seen.items():
        medians[name] = [float(torch.cat(values).nanmedian()) for values in layers.values()]


def _fixed_values(correction: nn.Module) -> dict[str, Tensor]:
    if isinstance(correction, Damping):
        return dict(zip(("step_in_s", "step_in_x"), correction.steps(correction.theta)))
    if isinstance(correction, EpsilonOffset):
        return {"epsilon_gain": correction.gain(correction.theta)}
    return {}


def _adaptive_values(correction: nn.Module, inputs: Any, output: Any) -> dict[str, Tensor]:
    if isinstance(correction, Gains):
        gains = {f"{name}_gain": v for name, v in output._asdict().items() if name != "memory"}
        return gains | {"extrinsic_share": correction.extrinsic(inputs[0])[-1]}
    if isinstance(correction, SampleGains):
        return {"noise_gain": (output.noise - inputs[-1].noise).exp()}
    if isinstance(correction, EntryPrior):
        return {"prior_gain": (output.g - inputs[-1].g)[inputs[0].g != 0].exp()}
    if isinstance(correction, Prior):
        *_, q, tau_q, gamma = inputs
        shrink, papers_shrink = (output[0] / q).abs().nanmean(1), 1 / (1 + tau_q * gamma)
        return {"prior_shrink_gain": shrink.nanmean(-1, True) / papers_shrink.mean(-1)}
    return {}
