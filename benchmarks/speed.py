"""Speed against the cost of the matrix products and against the peers, all in one run.

Times are medians in float32 after a warm-up. What is compared takes turns, so that a slow spell
of the machine hits all alike. Peers are tuned on signals other than the ones they are scored on.
"""

import argparse
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from peers import peers
from pretrained import decibels, nmse, oracle
from threadpoolctl import threadpool_limits

import unfolded_sbl as usbl
from unfolded_sbl.fast import Product
from unfolded_sbl.io import read_matrix, read_samples
from unfolded_sbl.synthetic import Samples, make_matrix, make_signals, measure, random_stream

LAYERS, BATCH = 16, 256


def seconds(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # warms the caches, and lets the last call's threads go to sleep
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}


def synthetic(shape: tuple[int, int], count: int) -> Samples:
    rng = random_stream(0, "test")
    A = make_matrix(rng, "iid", shape)
    return measure(rng, A / A.norm(dim=0), make_signals(rng, (count, shape[1]), 0.1), 40).single()


def against_the_floor(shape: tuple[int, int]) -> None:
    A, x, y, _ = synthetic(shape, BATCH)
    pretrained = usbl.UnfoldedSBL.pretrained(A, LAYERS)
    exact = usbl.UnfoldedSBL(A, LAYERS, learn=())
    readable = usbl.UnfoldedSBL.pretrained(A, LAYERS)
    readable.layers[0].register_forward_hook(lambda *_: None)  # a hook turns the fast path off
    A_t, forward, adjoint = A.T.contiguous(), Product(A.T), Product(A)

    def products(both: Callable[[], Any]) -> Callable[[], None]:
        def repeated() -> None:
            for _ in range(LAYERS):
                both()

        return repeated

    times = seconds(
        {
            "view": products(lambda: (torch.mm(x, A.T), torch.mm(y, A))),
            "copy": products(lambda: (torch.mm(x, A_t), torch.mm(y, A))),
            "the products by oneDNN": products(lambda: (forward(x), adjoint(y))),
            "exact layers": lambda: exact(y),
            "pretrained layers": lambda: pretrained(y),
            "pretrained, readable path": lambda: readable(y),
        },
        rounds=15,
    )
    floor = min(times.pop("view"), times.pop("copy"))  # the better layout of Aᵀ
    print(f"\n{shape[0]}×{shape[1]}, batch {BATCH}, {LAYERS} layers")
    for name, value in {"the products by torch.mm": floor, **times}.items():
        print(f"  {name:28}{1e3 * value / LAYERS:7.2f} ms a layer {value / floor:6.2f}× the floor")
    once = seconds({"": lambda: usbl.operators.Dense(A).transform(torch.float32, True)}, 3)[""]
    print(f"  {'the factorisation, once':28}{1e3 * once:7.0f} ms")


def against_the_peers(samples: Samples, plot: Path) -> None:
    A, x, y, noise = samples
    rng = random_stream(0, "validation")
    tuning = measure(rng, A, make_signals(rng, (32, A.shape[1]), 0.1), 40).single()
    operator = usbl.operators.Dense(A)
    nets = {n: usbl.UnfoldedSBL.pretrained(operator, n) for n in (4, 6, 10, 16, 32)}
    ours = {f"pretrained, {n} layers": lambda y, _, net=net: net(y) for n, net in nets.items()}
    ours["recover"] = lambda y, _: usbl.recover(operator, y).x
    ours["utamp_sbl"] = lambda y, _: usbl.utamp_sbl(operator, y).x
    methods = {name: (solve, len(y)) for name, solve in ours.items()} | peers(tuning)

    print(f"\n{A.shape[0]}×{A.shape[1]} at 40 dB")
    print(f"  {'':34}{'signals':>8}{'NMSE, dB':>10}{'ms a signal':>13}{'ms alone':>10}")
    points = {}
    for name, (solve, count) in methods.items():
        many, one = (y[:count], noise[:count]), [(y[i : i + 1], noise[i : i + 1]) for i in range(8)]
        estimate = torch.as_tensor(np.asarray(solve(*many)))
        calls = {
            "batch": lambda solve=solve, many=many: solve(*many),
            "alone": lambda solve=solve, one=one: [solve(*each) for each in one],
        }
        # Each method gets the better of one BLAS thread and all of them.
        runs = []
        for threads in {1, torch.get_num_threads()}:
            with threadpool_limits(threads, "blas"):
                runs.append(seconds(calls, rounds=5 if name in ours else 2 if count > 100 else 1))
        batch, alone = (1e3 * min(run[key] for run in runs) for key in calls)
        points[name] = (batch / len(estimate), decibels(nmse(estimate, x[:count])))
        print(
            f"  {name:34}{len(estimate):8}{points[name][1]:10.1f}{points[name][0]:13.3f}"
            f"{alone / len(one):10.2f}",
            flush=True,
        )
    bound = decibels(nmse(oracle(samples), x))
    print(f"  {'support oracle':34}{len(y):8}{bound:10.1f}")
    draw(points, set(ours), bound, plot)


def draw(points: dict[str, tuple[float, float]], ours: set[str], bound: float, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    depths = {name: point for name, point in points.items() if name.startswith("pretrained")}
    axes.plot(*zip(*depths.values()), color="C0", label="pretrained, by number of layers")
    for name, point in points.items():
        axes.plot(*point, "o" if name in ours else "s", color="C0" if name in ours else "C1")
        label, offset = (name.split()[1], (-5, 6)) if name in depths else (name, (5, 4))
        axes.annotate(label, point, xytext=offset, textcoords="offset points", fontsize=8)
    axes.axhline(bound, color="black", linestyle=":", label="support oracle")
    axes.set(xscale="log", xlabel="ms per signal", ylabel="NMSE, dB")
    axes.margins(x=0.2)
    axes.legend(loc="center right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of D.mat and xtest_n500_p10.npy")
    parser.add_argument("--plot", type=Path, default=Path("runs/speed.png"))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    warnings.filterwarnings("ignore", module="sklearn|skglm")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {options.threads} threads")
    against_the_floor((250, 500))
    against_the_floor((800, 1000))
    if not options.no_peers:
        problem = synthetic((250, 500), 1000)
        if options.data is not None:
            matrix = torch.as_tensor(read_matrix(options.data / "D.mat"))
            signals = torch.as_tensor(read_samples(options.data / "xtest_n500_p10.npy", 500))
            problem = measure(random_stream(0, "test", 40), matrix, signals, 40).single()
        against_the_peers(problem, options.plot)
