"""The model card's figures: the pretrained network beside the exact algorithm and the oracle.

Every problem comes from the test split, which training and validation never draw from.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

import unfolded_sbl as usbl
from unfolded_sbl.io import read_matrix, read_samples
from unfolded_sbl.synthetic import (
    FAMILIES,
    Samples,
    draw_mix,
    make_matrix,
    make_signals,
    measure,
    random_stream,
)
from unfolded_sbl.tensors import abs2

pretrained = partial(usbl.UnfoldedSBL.pretrained, posterior="utamp")

KINDS = ("gaussian", "constant_modulus", "heavy_tailed", "roughly_sparse")
PAPER_CELLS = [
    ("iid", None, 0.1),
    *[("ill_conditioned", kappa, 0.1) for kappa in (1e2, 1e3, 1e4, 1e5)],
    *[("ill_conditioned", kappa, 0.3) for kappa in (1e2, 1e3, 1e4)],
    *[("correlated", c, 0.1) for c in (0.5, 0.8, 0.9)],
    ("correlated", 0.8, 0.3),
    *[("nonzero_mean", mu, 0.1) for mu in (1, 10)],
    *[("low_rank", ratio, 0.1) for ratio in (0.6, 0.3)],
]


def nmse(estimate: Tensor, x: Tensor) -> Tensor:
    return abs2(estimate - x).flatten(1).sum(1) / abs2(x).flatten(1).sum(1)


def decibels(errors: Tensor) -> float:
    return 10 * float(errors.mean().log10())


def oracle(samples: Samples) -> Tensor:
    A, x, y, noise_variance = samples
    return usbl.baselines.support_oracle(A, y, x != 0, noise_variance).x


def row(*cells: object) -> None:
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def paper(options: argparse.Namespace) -> None:
    """800×1000 at 60 dB, 3 matrices with 32 signals each."""
    row("matrix", "ρ", "oracle", "exact, 300 iterations", "10 layers", "16 layers", "32 layers")
    for cell, (family, parameter, density) in enumerate(PAPER_CELLS):
        errors = []
        for repeat in range(3):
            rng = random_stream(options.seed, "test", cell, repeat)
            A = make_matrix(rng, family, (800, 1000), parameter)
            samples = measure(rng, A, make_signals(rng, (32, 1000), density), 60).single()
            operator = usbl.operators.Dense(samples.A)
            estimates = [oracle(samples), usbl.utamp_sbl(operator, samples.y).x]
            estimates += [pretrained(operator, n)(samples.y) for n in (10, 16, 32)]
            errors.append(torch.stack([nmse(estimate, samples.x) for estimate in estimates]))
        name = f"{FAMILIES[family].symbol} = {parameter:g}" if parameter else "i.i.d."
        row(name, density, *map(decibels, torch.cat(errors, 1)))


def sizes(options: argparse.Namespace) -> None:
    """I.i.d., M = N/2, ρ = 0.1, 40 dB: the normalised exact algorithm, then 32 layers."""
    row("N", "field", *KINDS)
    for N, is_complex in product((128, 500, 4000), (False, True)):
        rng = random_stream(options.seed, "test", N, is_complex)
        A = make_matrix(rng, "iid", (N // 2, N), is_complex=is_complex)
        net = pretrained(A.cfloat() if is_complex else A.float(), 32)
        cells = []
        for kind in KINDS:
            x = make_signals(rng, (64_000 // N, N), 0.1, kind, is_complex)
            _, x, y, _ = measure(rng, A, x, 40).single()
            estimates = usbl.utamp_sbl(net.operator, y, normalize=True).x, net(y)
            cells.append(" → ".join(f"{decibels(nmse(each, x)):.1f}" for each in estimates))
        row(N, "complex" if is_complex else "real", *cells)


def mix(options: argparse.Namespace) -> None:
    """10,000 signals of the training mix, 32 layers. A diverged one counts as 0 dB."""
    records, step = [], 0
    while sum(len(record) for record in records) < 10_000:
        A, x, y, noise = draw_mix(random_stream(options.seed, "test", step)).single()
        net = pretrained(A, 32, joint=True)
        result = net.infer(y)
        exact = usbl.utamp_sbl(net.operator, y, normalize=True, joint=True).x
        columns = [
            nmse(result.x, x),
            nmse(exact, x),
            10 * (abs2(y).mean((1, 2)) / noise[:, 0]).log10(),
            result.variance.sum((1, 2)) / abs2(x).sum((1, 2)),
            result.noise_variance[:, 0] / noise[:, 0],
        ]
        records.append(torch.stack(columns, 1))
        step += 1
    ours, exact, snr, variance, noise = torch.cat(records).T
    gain = 10 * (exact / ours).log10()
    print(f"{len(ours)} signals, {int((~ours.isfinite()).sum())} not finite")
    print(f"0 dB or worse where exact is below -10 dB: {int(((ours >= 1) & (exact < 0.1)).sum())}")
    print(f"median gain {gain.median():.1f} dB; 3 dB behind in {(gain < -3).float().mean():.1%}")
    row("SNR", "NMSE / reported", "mean ratio", "median ratio", "within 2×", "noise / true noise")
    for low in (20, 30, 40, 50):
        band = (snr >= low) & (snr < low + 10)
        ratio, overall = ours[band] / variance[band], ours[band].sum() / variance[band].sum()
        within = f"{(ratio.log2().abs() <= 1).float().mean():.0%}"
        averages = (f"{v:.2f}" for v in (overall, ratio.mean(), ratio.median()))
        row(f"{low}–{low + 10} dB", *averages, within, f"{noise[band].median():.2f}")


def files(options: argparse.Namespace) -> None:
    """The 250×500 benchmark of the LISTA literature."""
    if options.data is None:
        print("skipped: give --data")
        return
    A = torch.as_tensor(read_matrix(options.data / "D.mat"))
    x = torch.as_tensor(read_samples(options.data / "xtest_n500_p10.npy", 500))
    row("SNR", "oracle", "exact, 300 iterations", *(f"{n} layers" for n in (6, 10, 16, 32)))
    for snr in (40, 20):
        samples = measure(random_stream(options.seed, "test", snr), A, x, snr).single()
        estimates = [oracle(samples), usbl.utamp_sbl(samples.A, samples.y).x]
        estimates += [pretrained(samples.A, n)(samples.y) for n in (6, 10, 16, 32)]
        row(f"{snr} dB", *(f"{decibels(nmse(estimate, x)):.2f}" for estimate in estimates))


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    part.__name__: part for part in (files, paper, sizes, mix)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=Path, help="the folder of D.mat and xtest_n500_p10.npy")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "[0-9]+ of [0-9]+ samples diverged")
    with torch.no_grad():
        for name in arguments.parts:
            print(f"\n{PARTS[name].__doc__}")
            PARTS[name](arguments)
