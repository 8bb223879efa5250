"""What each correction buys: 10 layers, trained briefly on i.i.d. matrices at 20 to 40 dB."""

import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import torch
from pretrained import decibels, nmse, oracle, row
from timing import seconds

import unfolded_sbl as usbl
from unfolded_sbl.cli import main as command
from unfolded_sbl.synthetic import Samples, make_matrix, make_signals, measure, random_stream

CHOICES = [
    "",
    "epsilon",
    "damping,epsilon",
    "gains",
    "prior",
    "gains,prior",
    "damping,epsilon,gains,prior",
]
FLAGS = """--model.num_layers=10 --data.snr=[20,40] --data.batch_size=24
    --trainer.max_steps=300 --trainer.val_check_interval=100"""


def problem(family: str, parameter: float | None, snr: float) -> Samples:
    rng = random_stream(0, "test")
    A = make_matrix(rng, family, (250, 500), parameter)
    return measure(rng, A, make_signals(rng, (256, 500), 0.1), snr).single()


def trained(learn: str, A: torch.Tensor) -> usbl.UnfoldedSBL:
    if not learn:
        return usbl.UnfoldedSBL(A, 10, learn=(), normalize=True)
    rate = 0.005 if "gains" in learn or "prior" in learn else 0.03
    with tempfile.TemporaryDirectory() as root, redirect_stdout(sys.stderr):
        own = [f"--model.learn=[{learn}]", f"--model.learning_rate={rate}"]
        command(["train", *FLAGS.split(), *own, f"--trainer.default_root_dir={root}"])
        return usbl.UnfoldedSBL.load(next(Path(root).glob("*/best.ckpt")), A)


if __name__ == "__main__":
    problems = {
        "i.i.d., 40 dB": problem("iid", None, 40),
        "i.i.d., 20 dB": problem("iid", None, 20),
        "κ = 100, 40 dB": problem("ill_conditioned", 100, 40),
        "c = 0.7, 40 dB": problem("correlated", 0.7, 40),
    }
    first, *_ = tests = list(problems.values())
    nets = {learn: trained(learn, first.A).requires_grad_(False) for learn in CHOICES}
    times = seconds({learn: partial(net, first.y) for learn, net in nets.items()}, rounds=15)
    row("learn", "parameters", *problems, "time")
    for learn, net in nets.items():
        errors = (decibels(nmse(net(y, A), x)) for A, x, y, _ in tests)
        size = sum(parameter.numel() for parameter in net.parameters())
        row(
            learn.replace(",", ", ") or "nothing", size, *errors, f"{times[learn] / times['']:.2f}×"
        )
    row("the oracle", "", *(decibels(nmse(oracle(each), each.x)) for each in tests), "")
