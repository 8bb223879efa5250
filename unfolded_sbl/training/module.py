"""The network as a LightningModule: its optimiser, and the guards that keep training stable."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from unfolded_sbl import fast
from unfolded_sbl.corrections.controller import Controller
from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.evaluation.scores import decibels, estimate_of
from unfolded_sbl.gate.examples import Examples
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.tensors import dtype_of
from unfolded_sbl.training.loss import FULL_WEIGHT_FROM, mean_towards_worst, signal_losses
from unfolded_sbl.weights import Weights

WARM_UP = 0.1  # of the steps
BLOWN_UP = 20.0  # the validation loss of a signal whose estimate is not finite
ANY_MATRIX = [[1.0]]  # every batch brings its own


class Learner(LightningModule):
    """The network.

    Args:
        num_layers: The number of iterations.
        learn: Any of damping, epsilon, gains and prior. By default [damping, epsilon].
        normalize: Make the network independent of units. By default true.
        start_from: "pretrained", or a weights file to fine-tune. It sets learn and normalize.
        learning_rate: The peak of one cycle.
        early_weight: The share of the loss that is spread over the layers; the last gets the rest.
            With 1 the first layers are a good network on their own.
        posterior: utamp, the paper's and the default, or cholesky, for coherent matrices.
        prune: With cholesky, entries this far below the mean are dropped, which saves time.
        full_weight_from: The layer from which `early_weight` is spread evenly.
        add: One more correction for start_from: examples, or neighbours.
        freeze: Train only what is added.
    """

    def __init__(
        self,
        num_layers: int = 16,
        learn: list[str] | str | None = None,
        normalize: bool | None = None,
        start_from: str | None = None,
        learning_rate: float = 0.03,
        early_weight: float = 0.1,
        posterior: str | None = None,
        prune: float | None = None,
        full_weight_from: int = FULL_WEIGHT_FROM,
        add: str | None = None,
        freeze: bool = False,
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < math.inf:
            raise ValueError(f"learning_rate must be above 0, not {learning_rate}")
        if not 0 <= early_weight <= 1:
            raise ValueError(f"early_weight must be from 0 to 1, not {early_weight}")
        if full_weight_from < 1:
            raise ValueError(f"full_weight_from must be at least 1, not {full_weight_from}")
        self.learning_rate, self.early_weight = learning_rate, early_weight
        self.full_weight_from = full_weight_from
        given: dict[str, Any] = {"normalize": normalize, "posterior": posterior, "prune": prune}
        given = {name: value for name, value in given.items() if value is not None}
        learn = [learn] if isinstance(learn, str) else learn
        if start_from is None:
            learn = ["damping", "epsilon"] if learn is None else learn
            given.setdefault("normalize", True)
            self.net = UnfoldedSBL(ANY_MATRIX, num_layers, learn, **given)
        else:
            self.net = _load(start_from, num_layers, learn, given)
        # The weights as they were given, which the comparison shows too. In a list, so that
        # they are neither trained nor saved.
        self.start_from, self.given = start_from, [deepcopy(self.net)]
        if add is not None and add not in self.net.learn:
            self.net.add_correction(add)
        if freeze:
            if add is None:
                raise ValueError("freeze leaves nothing to train; name a correction in add")
            for name, parameter in self.net.layers.named_parameters():
                parameter.requires_grad_(f".{add}." in name)
        self.net.float()
        if not self.net.learn:
            raise ValueError("learn is empty, so there is nothing to train")
        self.skipped_steps = 0
        controllers = [part for part in self.net.modules() if isinstance(part, Controller)]
        for controller in controllers:
            controller.watch = _clip_gradient_per_signal
        # A controller adapts to each signal. Fixed step sizes must suit the worst one, and the rare
        # large gradient of a signal that diverges is what keeps them short enough.
        self.average = torch.mean if controllers else mean_towards_worst
        self.gradient_limit = 1.0 if controllers else 20.0

    def setup(self, stage: str) -> None:
        if "examples" in self.net.learn:
            own = self.trainer.datamodule.own_signals  # type: ignore[attr-defined]
            if own is None:
                raise ValueError("this network learns from your signals; give --data.signals FILE")
            self.net.structure = self.net.structure._replace(examples=own.examples)

    def training_step(self, trial: Trial) -> Tensor:
        loss = self.average(self._run(trial)[0])
        self.log("loss", loss, batch_size=len(trial.x))
        return loss

    @torch.no_grad()
    def validate(self, trials: Sequence[Trial]) -> tuple[float, float]:
        """The loss, and the NMSE in dB."""
        losses, errors = [], []
        for trial in trials:
            loss, state, problem = self._run(trial)
            losses.append(loss.nan_to_num(BLOWN_UP, BLOWN_UP))
            errors.append(trial.nmse(estimate_of(state, problem)))
        return float(self.average(torch.cat(losses))), decibels(torch.cat(errors).mean())

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters(), self.learning_rate, (0.9, 0.99), fused=True)
        steps = self.trainer.max_steps
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda step: _one_cycle(step / steps))
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        # Ranks have averaged their gradients by now, so they all skip the same steps.
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if nn.utils.get_total_norm(gradients).isfinite():
            limit = self.gradient_limit if gradient_clip_val is None else gradient_clip_val
            self.clip_gradients(optimizer, limit, gradient_clip_algorithm)
        else:
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.net.weights().add_to(checkpoint)
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]

    def _run(self, trial: Trial) -> tuple[Tensor, State, Problem]:
        y = trial.y.to(dtype_of(self.dtype, trial.y.is_complex()))  # type: ignore[arg-type]
        problem = self.net.pose(trial._replace(y=y).batch())
        if torch.is_grad_enabled() and fast.can_train(self.net.layers, problem):
            states: list[Any] = fast.estimates(self.net.layers, problem, 1 / len(y))
        else:
            with fast.fused_formulas():
                states = list(self.net.states(problem))
        calibrate = "prior" in self.net.learn
        losses = signal_losses(
            states, problem, trial, self.early_weight, calibrate, self.full_weight_from
        )
        return losses, states[-1], problem


def _load(
    source: str, num_layers: int, learn: list[str] | None, given: dict[str, Any]
) -> UnfoldedSBL:
    if source == "pretrained":
        net = UnfoldedSBL.pretrained(
            ANY_MATRIX, num_layers, posterior=given.get("posterior", "utamp")
        )
    else:
        examples = Examples.take_from(Weights.read(source).tensors)
        net = UnfoldedSBL.load(source, examples.power[None] + 1 if examples else ANY_MATRIX)
    if num_layers not in range(1, len(net.layers) + 1):
        raise ValueError(f"num_layers is {num_layers}, but {source} has {len(net.layers)} layers")
    if set(net.learn if learn is None else learn) != set(net.learn):
        raise ValueError(f"learn is {learn}, but {source} has {list(net.learn)}; leave learn out")
    for name, value in given.items():
        if value != getattr(net, name):
            raise ValueError(f"{name} is {value}, but not so in {source}; leave {name} out")
    del net.layers[num_layers:]
    return net


def _one_cycle(progress: float) -> float:
    """The share of the peak learning rate: up from a twenty-fifth, then down to nothing."""
    if progress < WARM_UP:
        return 1 - 0.96 * math.cos(math.pi / 2 * progress / WARM_UP) ** 2
    return math.cos(math.pi / 2 * (progress - WARM_UP) / (1 - WARM_UP)) ** 2


def _clip_gradient_per_signal(output: Tensor) -> Tensor:
    """Near the edge of recovery one signal's gradient can be thousands of times the others'."""

    def clip(gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        return gradient.renorm(2, 0, 1 / gradient.shape[0])

    if output.requires_grad:
        output.register_hook(clip)
    return output
