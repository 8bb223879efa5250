"""The matrix-free layers on compressible signals: beside the Cholesky layers, and far larger.

OMP_NUM_THREADS=1 python benchmarks/twins.py --seed 1
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pywt
from field.common import timed
from real_matrices import db, nmse

import unfolded_sbl as usbl
from unfolded_sbl.layer import CGLayer
from unfolded_sbl.operators import Convolution, Operator, PartialFourier, as_operator
from unfolded_sbl.pretrained import FOLDER, set_depth
from unfolded_sbl.synthetic import make_matrix, make_signals, random_stream

Rng = np.random.Generator
MATRICES = (
    ("iid", (120, 300), None),
    ("ill_conditioned", (120, 300), 100),
    ("ill_conditioned", (120, 300), 10_000),
    ("nonzero_mean", (120, 300), 1),
    ("correlated", (120, 300), 0.7),
    ("correlated", (120, 300), 0.9),
    ("blur", (200, 200), 2),
    ("blur_2d", (256, 256), 1.5),
    ("wavelet", (200, 200), 3),
    ("thinned_array", (64, 256), 4),
    ("dipoles", (100, 300), 0.5),
    ("spectra", (100, 200), 0.3),
    ("ill_conditioned", (100, 400), 300),
    ("ill_conditioned", (200, 400), 1000),
)


def compressible(rng: Rng, count: int, N: int, is_complex: bool = False) -> np.ndarray:
    """In every 300 entries, the k-th largest is about k^−1.2."""
    sizes = (1 + rng.random((count, N)).argsort() * min(300 / N, 1)) ** -1.2
    return sizes * make_signals(rng, (count, N), 1, "constant_modulus", is_complex).numpy()


def measured(rng: Rng, A: Operator, x: np.ndarray, snr: float) -> np.ndarray:
    y = A(x).numpy()
    noise = make_signals(rng, y.shape, 1, is_complex=np.iscomplexobj(y)).numpy()
    return y + noise * 10 ** (-snr / 20) * np.sqrt(np.mean(abs(y) ** 2, -1, keepdims=True))


def one_twin(A: Operator) -> usbl.UnfoldedSBL:
    net = usbl.UnfoldedSBL.load(FOLDER / CGLayer.PRETRAINED, A)
    set_depth(net.layers, 16)
    return net


def median(estimate: np.ndarray, x: np.ndarray) -> str:
    return f"{db(np.median(nmse(estimate, x))):.1f}"


def small(rng: Rng) -> Iterator[list[str]]:
    yield ["A", "twins", "SNR", "one twin", "cg", "cholesky"]
    for family, shape, parameter in MATRICES:
        A = as_operator(make_matrix(rng, family, shape, parameter, "array" in family))
        ours, exact = (usbl.UnfoldedSBL.pretrained(A, posterior=p) for p in ("cg", "cholesky"))
        for snr in (20, 40, 60):
            y = measured(rng, A, x := compressible(rng, 200, shape[1], A.dtype.is_complex), snr)
            scores = (median(net.infer(y).x, x) for net in (one_twin(A), ours, exact))
            yield [f"{family} {parameter or ''}", str(ours.twins), str(snr), *scores]


def large(rng: Rng) -> Iterator[list[str]]:
    def blur(shape: tuple[int, ...], width: float) -> Operator:
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
        return Convolution(np.exp(-sum(lag**2 for lag in lags) / 2 / width**2))

    photographs = np.stack([pywt.data.ascent(), pywt.data.aero()]).reshape(2, 128, 4, 128, 4)
    array = PartialFourier(8192, np.arange(2048))
    yield ["problem", "one twin", "cg", "recover", "its s", "error over variance"]
    for name, A, x in (
        ("blur 2", blur((6000,), 2), compressible(rng, 6, 6000)),
        ("2-D blur 1.5", blur((96, 96), 1.5), compressible(rng, 6, 96 * 96)),
        ("array, 4 times oversampled", array, compressible(rng, 6, 8192, is_complex=True)),
        ("photographs, blur 1.5", blur((128, 128), 1.5), photographs.mean((2, 4)).reshape(2, -1)),
    ):
        y, ours = measured(rng, A, x, 40), usbl.UnfoldedSBL.pretrained(A, posterior="cg")
        result, seconds = timed(usbl.recover, A, y)
        scores = (median(each.x, x) for each in (one_twin(A).infer(y), ours.infer(y), result))
        excess = np.sum(abs(result.x - x) ** 2, -1) / result.variance.sum(-1)
        yield [name, *scores, f"{seconds / len(x):.1f}", f"{excess.max():.2g}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    warnings.filterwarnings("ignore", ".*doubtful")
    for position, table in enumerate((small, large)):
        print()
        for row in table(random_stream(seed, "test", position)):
            print("|", " | ".join(row), "|", flush=True)
