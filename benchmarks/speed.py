"""Speed as ratios within one run: to the floor that the products set, to OMP, and to a release.

    git worktree add ../release 5c58100
    python benchmarks/speed.py --data FOLDER --release ../release
    python benchmarks/speed.py peers large --data FOLDER

Peers are tuned on signals other than the ones they are scored on.
"""

import argparse
import os
import platform
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import timing
import torch
from matplotlib.figure import Figure
from pretrained import decibels, nmse, oracle
from sklearn.linear_model import orthogonal_mp, orthogonal_mp_gram
from threadpoolctl import threadpool_limits
from timing import seconds

import unfolded_sbl as usbl
from unfolded_sbl.io import read_matrix, read_samples
from unfolded_sbl.posteriors import cholesky
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.synthetic import Samples, make_matrix, make_signals, measure, random_stream

ROOT = Path(__file__).parents[1]
LAYERS = 16

# The steps of configs/pretrain.yaml, without Lightning's loop, by calls that every release has.
TRAIN = """
import sys, time, torch
from unfolded_sbl.training.data import Problems, TrainingBatches
from unfolded_sbl.training.module import Learner
torch.set_num_threads(int(sys.argv[2]))
clock = getattr(time, sys.argv[1])
model = Learner(32, start_from="pretrained", early_weight=1.0)
batches = TrainingBatches(Problems(family="mix"), 48, 0, 0)
adam = torch.optim.Adam(model.parameters(), 1e-5, fused=True)
for line in sys.stdin:
    start = clock()
    adam.zero_grad()
    model.average(model._run(batches[int(line)])[0]).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
    adam.step()
    print(clock() - start, flush=True)
"""


def report(what: str, taken: float, ratio: str, target: str = "", nmse_db: str = "") -> None:
    print(f"| {what} | {1e3 * taken:,.1f} | {ratio} | {target} | {nmse_db} |", flush=True)


def synthetic(shape: tuple[int, int], count: int) -> Samples:
    rng = random_stream(0, "test")
    A = make_matrix(rng, "iid", shape)
    return measure(rng, A / A.norm(dim=0), make_signals(rng, (count, shape[1]), 0.1), 40)


def in_double(samples: Samples) -> Samples:
    return Samples(*(part.double() for part in samples))


def products(A: torch.Tensor, rows: int, pairs: float) -> dict[str, Callable[[], None]]:
    """That many products with A and with its transpose, in both layouts of the transpose."""
    x, y = torch.randn(rows, A.shape[1], dtype=A.dtype), torch.randn(rows, len(A), dtype=A.dtype)

    def repeated(transposed: torch.Tensor) -> None:
        for number in range(int(2 * pairs)):
            torch.mm(y, A) if number % 2 else torch.mm(x, transposed)

    return {"view": partial(repeated, A.T), "copy": partial(repeated, A.T.contiguous())}


def against_floor(
    samples: Samples,
    floor: timing.Calls,
    solvers: dict[str, tuple[Callable[[], Any], str]],
    name: str,
) -> dict[str, float]:
    """`solvers` holds each call with its target. The floor is the fastest of its ways."""
    times = seconds(floor | {what: solve for what, (solve, _) in solvers.items()}, rounds=21)
    least = min(times[way] for way in floor)
    report(f"*{name}*", least, "1")
    for what, (solve, target) in solvers.items():
        error = f"{decibels(nmse(solve(), samples.x)):.2f}"
        report(what, times[what], f"{times[what] / least:.2f}", target, error)
    return times


def batches(samples: Samples, _: argparse.Namespace) -> None:
    single, double = samples.single(), in_double(samples)
    A32, A64 = (usbl.operators.Dense(each.A) for each in (single, double))
    net32, net64 = (usbl.UnfoldedSBL.pretrained(A, LAYERS) for A in (A32, A64))
    B, M = single.y.shape
    solvers = {
        "`recover`, float32": (lambda: usbl.recover(A32, single.y).x, "≤ 1.2"),
        "`recover`, float64": (lambda: usbl.recover(A64, double.y).x, "≤ 1.5"),
        "16 layers, float32": (lambda: net32(single.y), "≤ 1.1"),
    }
    floor = products(single.A, B, LAYERS)
    ours = against_floor(samples, floor, solvers, f"products of 16 layers, {B:,} signals, float32")
    solvers = {"16 layers, float64": (lambda: net64(double.y), "≤ 1.5")}
    against_floor(samples, products(double.A, B, LAYERS), solvers, "the same products in float64")

    # OMP takes one tolerance for the batch, so each signal is scaled to unit noise.
    A, sigma = np.asfortranarray(double.A), double.noise_variance.sqrt().numpy()[:, None]
    gram, y = A.T @ A, double.y.numpy() / sigma
    omp = partial(orthogonal_mp_gram, gram, A.T @ y.T, tol=0.8 * M, norms_squared=(y * y).sum(1))
    with threadpool_limits(1, "blas"):
        start = timing.clock()
        x = omp().T * sigma
        taken = timing.clock() - start
    error = f"{decibels(nmse(torch.as_tensor(x), samples.x)):.2f}"
    ratio = f"{taken / ours['`recover`, float64']:.1f}"
    report("batched OMP, over `recover` in float64", taken, ratio, "≥ 20", error)


def one_signal(samples: Samples, _: argparse.Namespace) -> None:
    A, _, y, noise = (part.numpy() for part in in_double(samples))
    rows, operator = range(10), usbl.operators.Dense(A)
    calls = {
        "omp": lambda: [orthogonal_mp(A, y[i], tol=0.8 * len(A) * noise[i]) for i in rows],
        "new": lambda: [usbl.recover(A, y[i]) for i in rows],
        "kept": lambda: [usbl.recover(operator, y[i]) for i in rows],
    }
    with threadpool_limits(1, "blas"):  # NumPy's threads only slow OMP down
        omp, new, kept = (taken / len(rows) for taken in seconds(calls, rounds=21).values())
    report("*`orthogonal_mp` on one signal, float64*", omp, "1")
    report("`recover` on a new matrix", new, f"{new / omp:.2f}", "≤ 2")
    report("`recover` on a kept `Dense`", kept, f"{kept / omp:.2f}")


def watched(owner: type, method: str) -> Any:
    """Records the calls of a method, which still runs."""
    return patch.object(owner, method, autospec=True, side_effect=getattr(owner, method))


def other_posteriors(samples: Samples, _: argparse.Namespace) -> None:
    A, x, y, noise = samples.single()
    few, some, many = (Samples(A, x[:B], y[:B], noise[:B]) for B in (16, 128, len(y)))
    exact, free = (usbl.UnfoldedSBL.pretrained(A, posterior=name) for name in ("cholesky", "cg"))
    with patch.object(cholesky, "_solve", wraps=cholesky._solve) as solve:
        exact(few.y)
    # As many live entries as each call of the posterior step had.
    shapes = [call.args[1].shape for call in solve.call_args_list]
    systems = [torch.randn(B, *sorted((n, len(A))), dtype=torch.float64) for B, _, n in shapes]

    def factorise() -> None:
        for X in systems:
            torch.linalg.cholesky_ex(X @ X.mT)

    solvers = {'16 layers, `"cholesky"`': (lambda: exact(few.y), "≤ 2")}
    against_floor(
        few, {"": factorise}, solvers, "forming and factorising their systems, 16 signals"
    )
    free(few.y)  # the first call also probes the matrix
    for batch, target in ((many, "≤ 2"), (some, "")):
        # As many products as the layers took, on each signal and its twin.
        with watched(Products, "forward") as forward, watched(Products, "adjoint") as adjoint:
            free(batch.y)
        calls, B = forward.mock_calls + adjoint.mock_calls, len(batch.y)
        floor = products(A, 2 * B, sum(call.args[1][..., 0].numel() for call in calls) / (4 * B))
        solvers = {'16 layers, `"cg"`': (partial(free, batch.y), target)}
        against_floor(batch, floor, solvers, f"their products, {B:,} signals")


def environment(checkout: Path) -> dict[str, Any]:
    """For a process that is to import the package from there."""
    return {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout.resolve())}}


def first_call(_: Samples, options: argparse.Namespace) -> None:
    def run(*arguments: str) -> float:
        def clock() -> float:
            return (
                sum(os.times()[2:4]) if options.cpu_time else time.perf_counter()
            )  # the children's

        start = clock()
        subprocess.check_output([sys.executable, *arguments], **environment(ROOT))
        return clock() - start

    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    pairs = [(run("-c", "import torch"), run("-c", example)) for _ in range(3)]
    bare, extra = (statistics.median(each) for each in zip(*((a, b - a) for a, b in pairs)))
    report("*a process that imports torch*", bare, "")
    report("the README's first example, beyond that", extra, "", "≤ 1,000 ms")
    for flag in ("--help", "--version"):
        taken = statistics.median(run("-m", "unfolded_sbl.cli", flag) for _ in range(3))
        report(f"`unfolded-sbl {flag}`", taken, "", "≤ 300 ms")


def training(_: Samples, options: argparse.Namespace) -> None:
    """Two processes take turns, since two versions of one package cannot share one."""
    command = [sys.executable, "-c", TRAIN, timing.clock.__name__, str(options.threads)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    checkouts = [ROOT, options.release] if options.release else [ROOT]
    workers = [subprocess.Popen(command, **pipes, **environment(each)) for each in checkouts]

    def step(worker: Any, number: int) -> float:
        print(number, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times = [[[step(worker, n) for worker in workers] for n in range(10)] for _ in range(4)]
    for worker in workers:
        worker.communicate()
    ours, *theirs = np.median(times[1:], 0).mean(0)  # the first round compiles
    for taken in theirs:
        report("*a step of pretraining in the release*", taken, "1")
    ratio = f"{theirs[0] / ours:.2f} times as fast" if theirs else "needs --release"
    report("a step of pretraining", ours, ratio, "≥ 1.5")


def large(_: Samples, __: argparse.Namespace) -> None:
    samples = synthetic((800, 1000), 256).single()
    net, readable = (usbl.UnfoldedSBL.pretrained(samples.A, LAYERS) for _ in range(2))
    readable.layers[0].register_forward_hook(lambda *_: None)  # a hook turns the fast path off
    solvers = {
        "16 layers": (lambda: net(samples.y), ""),
        "16 layers, by the readable path": (lambda: readable(samples.y), ""),
    }
    floor = products(samples.A, len(samples.y), LAYERS)
    against_floor(samples, floor, solvers, "products of 16 layers, 800×1000, 256 signals, float32")


def against_the_peers(samples: Samples, options: argparse.Namespace) -> None:
    from peers import peers  # only this part needs skglm

    A, x, y, noise = samples = samples.single()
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
    draw(points, set(ours), bound, options.plot)


def draw(points: dict[str, tuple[float, float]], ours: set[str], bound: float, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    depths = {name: point for name, point in points.items() if name.startswith("pretrained")}
    axes.plot(*zip(*depths.values()), color="C0", label="pretrained, by number of layers")
    for name, point in points.items():
        axes.plot(*point, "o" if name in ours else "s", color="C0" if name in ours else "C1")
        label, offset = (name.split()[1], (-5, 6)) if name in depths else (name, (5, 4))
        offset = (-14, -13) if name in ("recover", "FISTA, 150 iterations") else offset  # crowded
        axes.annotate(label, point, xytext=offset, textcoords="offset points", fontsize=8)
    axes.axhline(bound, color="black", linestyle=":", label="support oracle")
    axes.set(xscale="log", xlabel="ms per signal", ylabel="NMSE, dB")
    axes.margins(x=0.2, y=0.1)
    axes.legend(loc="upper center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


TARGETS = {
    "batches": batches,
    "one": one_signal,
    "posteriors": other_posteriors,
    "first": first_call,
    "training": training,
}
PARTS = TARGETS | {"large": large, "peers": against_the_peers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all but the last two")
    add("--data", type=Path, help="the folder of D.mat and xtest_n500_p10.npy")
    add("--release", type=Path, help="a checkout whose training step is timed too")
    add("--plot", type=Path, default=Path("runs/speed.png"))
    add("--threads", type=int, default=torch.get_num_threads())
    add("--cpu-time", action="store_true", help="for a busy machine; use it with one thread")
    add("--no-peers", action="store_true", help=argparse.SUPPRESS)  # which is now the default
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    timing.clock = time.process_time if options.cpu_time else time.perf_counter
    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    warnings.filterwarnings("ignore", module="sklearn|skglm")

    problem = synthetic((250, 500), 1000)
    if options.data is not None:
        matrix = torch.as_tensor(read_matrix(options.data / "D.mat"))
        signals = torch.as_tensor(read_samples(options.data / "xtest_n500_p10.npy", 500))
        problem = measure(random_stream(0, "test", 40), matrix.double(), signals.double(), 40)
    print(f"{platform.machine()}, {os.cpu_count()} cores, {options.threads} threads\n")
    print("| | ms | ratio | target | NMSE, dB |\n|---|--:|--:|--:|--:|")
    for name, part in PARTS.items():
        if name in (options.parts or TARGETS):
            part(problem, options)


if __name__ == "__main__":
    main()
