"""The limits that the manual states, each on a problem that shows it.

OMP_NUM_THREADS=1 python benchmarks/limits.py          # all of them
OMP_NUM_THREADS=1 python benchmarks/limits.py search   # or some, by name
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pywt
import scipy.sparse
import torch
from field import directions
from field.common import timed
from field.signals import network
from real_matrices import cases, db, measure, nmse, oracle, spectra
from scipy.linalg import circulant

import unfolded_sbl as usbl
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import DCT, Function, Operator, PartialFourier, as_operator
from unfolded_sbl.solvers import matrix_free
from unfolded_sbl.synthetic import make_matrix

SAMPLES = 100
Rng = np.random.Generator


def score(estimate: np.ndarray, x: np.ndarray) -> str:
    errors = nmse(estimate, x)
    return f"mean {db(errors.mean()):.1f} dB, median {db(np.median(errors)):.1f} dB"


def overconfidence(result: usbl.Result, x: np.ndarray) -> np.ndarray:
    """Each sample's squared error over what its `variance` says."""
    return np.sum(abs(result.x - x) ** 2, -1) / result.variance.sum(-1)


def sparse(rng: Rng, N: int, count: int) -> np.ndarray:
    return rng.normal(size=(SAMPLES, N)) * (rng.random((SAMPLES, N)).argsort() < count)


def search(rng: Rng) -> Iterator[str]:
    """recover.md: the search is not exhaustive."""
    options = argparse.Namespace(seed=rng.integers(2**32), lead_field=None, gaussian=None)
    problems = [(name, case.select(slice(SAMPLES)), False) for name, case in cases(options)]
    mixtures = measure(rng, spectra(rng, 200, 400), abs(sparse(rng, 400, 4)), 30)
    problems += [("200×400 spectra, 4 amounts, 30 dB", mixtures, sign) for sign in (False, True)]
    for name, case, positive in problems:
        result = usbl.recover(case.A, case.y, positive=positive)
        behind = nmse(result.x, case.x) > 10 * nmse(oracle(case), case.x)
        yield (
            f"{name}, {positive=}: {behind.mean():.0%} are 10 dB behind the oracle, "
            f"{np.mean(overconfidence(result, case.x) > 10):.0%} have over 10× their variance"
        )


def few_rows(rng: Rng) -> Iterator[str]:
    """recover.md: too few rows to tell signal from noise."""
    for M, N, count in ((4, 20, 1), (30, 60, 60), (30, 30, 30)):
        A, x, y, noise = measure(rng, rng.normal(size=(M, N)), sparse(rng, N, count), 30)
        for name, known in (("unknown", None), ("given", noise)):
            result = usbl.recover(A, y, noise_variance=known)
            shrunk = np.linalg.norm(result.x, axis=-1) < 0.5 * np.linalg.norm(x, axis=-1)
            yield (
                f"{M}×{N}, {count} non-zeros, noise {name}: {shrunk.mean():.0%} lose half their "
                f"norm, median error over variance {np.median(overconfidence(result, x)):.1f}"
            )


def float32(rng: Rng) -> Iterator[str]:
    """which-call.md: the SNR up to which float32 is enough."""
    for snr in (80, 100, 120, 140):
        A, x, y, _ = measure(rng, rng.normal(size=(250, 500)), sparse(rng, 500, 50), snr)
        single, double = (usbl.recover(A.astype(t), y.astype(t)).x for t in ("f4", "f8"))
        yield f"{snr} dB: float32 {score(single, x)}; float64 {score(double, x)}"


def grids(rng: Rng) -> Iterator[str]:
    """structure.md: what a grid can cost, on a run of 10 in 100 entries, and under a blur."""
    x = np.repeat(sparse(rng, 10, 1) != 0, 10, axis=1) * rng.normal(size=(SAMPLES, 100))
    A, x, y, _ = measure(rng, rng.normal(size=(50, 100)), x, 30)
    for posterior, grid in product(("utamp", "cholesky", "cg"), (None, (100,))):
        yield f"{posterior}, {grid=}: {score(network(A, y, posterior=posterior, grid=grid).x, x)}"
    blur = circulant(np.exp(-(np.fft.fftfreq(120, 1 / 120) ** 2) / 8))
    signals = {
        f"3 runs of {length}": np.repeat(sparse(rng, 120 // length, 3) != 0, length, axis=1)
        * rng.normal(size=(SAMPLES, 120))
        for length in (1, 2, 4)
    }
    signals["2 smooth bumps"] = sparse(rng, 120, 2) @ blur
    for (name, x), snr in product(signals.items(), (35, 60)):
        A, x, y, _ = measure(rng, blur, x, snr)
        yield (
            f"blur, {name}, {snr} dB: no grid {score(usbl.recover(A, y).x, x)}; "
            f"grid {score(usbl.recover(A, y, grid=120).x, x)}; "
            f"its layers alone {score(network(A, y, posterior='cholesky', grid=120).x, x)}"
        )


def bases(rng: Rng) -> Iterator[str]:
    """structure.md: 24×24 crops of photographs, and 8 random wavelets, seen unevenly at 35 dB."""
    photographs = [getattr(pywt.data, name)()[16:496, 16:496] for name in ("camera", "aero")]
    crops = np.reshape(photographs, (2, 5, 24, 4, 5, 24, 4)).mean((3, 6)).swapaxes(2, 3)
    blur = circulant(np.exp(-(np.fft.fftfreq(24, 1 / 24) ** 2) / 3))
    seen_by = {"blur": np.kron(blur, blur), "half the pixels": np.eye(576)[rng.random(576) < 0.5]}
    wavelet, dct = usbl.operators.Wavelet((24, 24), "db2", 2), usbl.operators.DCT((24, 24))
    signals = {
        "photographs in wavelets": (wavelet, crops.reshape(50, 576)),
        "photographs in cosines": (dct, crops.reshape(50, 576)),
        "8 wavelets": (wavelet, wavelet(sparse(rng, 576, 8)[:50]).numpy()),
    }
    for (how, A), (what, (basis, images)) in product(seen_by.items(), signals.items()):
        y, x = measure(rng, A, images, 35).y, basis.adjoint(images).numpy()
        answers = {"recover": usbl.recover(A @ basis, y)} | {
            name: network(A @ basis, y, posterior=name) for name in ("cg", "cholesky")
        }
        medians = (f"{k} {db(np.median(nmse(r.x, x))):.1f}" for k, r in answers.items())
        yield f"{how}, {what}, median dB: {', '.join(medians)}"


def by_cg(A: object, y: np.ndarray) -> usbl.Result:
    """As `recover` solves a problem that is too large for the other posteriors."""
    return Batch.of(A, y).knowing(Structure()).solve(partial(matrix_free.solve, progress=False))


def conjugate_gradients(rng: Rng) -> Iterator[str]:
    """operators.md: a dense x on a tall matrix, spikes under a blur or in a basis, and more."""

    def doubted(result: usbl.Result) -> str:
        return f"{np.mean(result.status == usbl.Status.MAX_ITER):.0%} MAX_ITER"

    for condition in (30, 100, 300, 1000, 10_000):
        A = make_matrix(rng, "ill_conditioned", (400, 200), condition).numpy()
        A, x, y, _ = measure(rng, A, sparse(rng, 200, 200), 60 + 20 * np.log10(condition))
        result, plain = by_cg(A, y), np.linalg.lstsq(A, y.T)[0].T
        behind = db(nmse(result.x, x) / nmse(plain, x))
        yield (
            f"κ = {condition}: {np.mean(behind > 2):.0%} are over 2 dB behind lstsq, at most "
            f"{behind.max():.1f}; {doubted(result)}; error over variance up to "
            f"{overconfidence(result, x).max():.0f}"
        )
    kernel = np.exp(-(np.fft.fftfreq(256, 1 / 256) ** 2) / 18)
    A, x, y, _ = measure(rng, circulant(kernel), sparse(rng, 256, 5), 40)
    result = by_cg(usbl.operators.Convolution(kernel), y)
    yield (
        f"blur: {score(result.x, x)}, {doubted(result)}, error over variance up to "
        f"{overconfidence(result, x).max():.0f}; recover {score(usbl.recover(A, y).x, x)}"
    )
    basis = usbl.operators.DCT(4096)
    for count in (40, 200, 500):
        x = sparse(rng, 4096, count)
        y = basis(x).numpy() + (noise := 0.03 * x.std()) * rng.normal(size=x.shape)
        result, told = (usbl.recover(basis, y, noise_variance=v) for v in (None, noise**2))
        yield (
            f"{count} of 4096 cosines: {np.mean(result.noise_variance < noise**2 / 10):.0%} take "
            f"the noise for signal, {score(result.x, x)}; told the noise, {score(told.x, x)}"
        )
    basis = usbl.operators.Wavelet((128, 128), "db4", 3)
    pairs = scipy.sparse.kron(scipy.sparse.identity(64), [[0.5, 0.5]])
    shrink = scipy.sparse.kron(pairs, pairs).tocsr()
    for name in ("camera", "aero"):
        image = getattr(pywt.data, name)().reshape(128, 4, 128, 4).mean((1, 3)).ravel()
        y = shrink @ image
        ours = basis(usbl.recover(usbl.operators.as_operator(shrink) @ basis, y).x).numpy()
        scores = db(nmse(np.stack([ours, 4 * shrink.T @ y]), image[None]))
        yield f"{name} from half its size: {scores[0]:.1f} dB; repeating pixels {scores[1]:.1f} dB"
    yield from uneven_rows(rng)


def uneven_rows(rng: Rng) -> Iterator[str]:
    """Of a large sparse matrix, with gains of their own."""
    M, N = 2500, 10_000
    entries = rng.normal(size=8 * N), rng.integers(M, size=8 * N), 8 * np.arange(N + 1)
    even, x = scipy.sparse.csc_array(entries, (M, N)), sparse(rng, N, 200)[:20]
    for span in (10, 100, 10_000):
        A = scipy.sparse.diags_array(span ** rng.random(M)) @ even
        y = x @ A.T
        y += 1e-3 * y.std() * rng.normal(size=y.shape)
        layers = usbl.UnfoldedSBL.pretrained(A, posterior="cg").infer(y)
        result = usbl.recover(A, y)
        yield (
            f"rows' gains span {span}, 60 dB: 16 layers {score(layers.x, x)}; recover "
            f"{score(result.x, x)}, error over variance up to {overconfidence(result, x).max():.0f}"
        )


def spectra_of_operators(rng: Rng) -> Iterator[str]:
    """operators.md: 3000×8000 operators with given singular values, and 5 % non-zeros at 60 dB."""
    (M, N), k = (3000, 8000), np.arange(3000)
    signs = scipy.sparse.diags_array(rng.choice([-1.0, 1.0], N))
    rows = as_operator(scipy.sparse.eye_array(N, format="csr")[rng.permutation(N)[:M]])
    x, even = sparse(rng, N, N // 20)[:6], rows @ DCT(N) @ signs @ DCT(N)
    for name, values in {
        "κ = 100": 1e2 ** (-k / M),
        "κ = 10,000": 1e4 ** (-k / M),
        "rows that correlate by 0.99": 1 / abs(1 - 0.99 * np.exp(1j * np.pi * k / M)),
        "300 directions 30 times as loud": np.where(k < 300, 30.0, 1),
        "10 directions 1,000 times as loud": np.where(k < 10, 1e3, 1),
        "60 directions 1,000 times as loud": np.where(k < 60, 1e3, 1),
    }.items():
        A = DCT(M) @ scipy.sparse.diags_array(values) @ even
        A = Function(A, A.adjoint, A.shape)  # or x would pass for a basis's coefficients
        yield f"{name}: {compared(rng, A, x, 60)}"


def long_blurs(rng: Rng) -> Iterator[str]:
    """operators.md: spikes at 40 dB, on 6,000 entries or 96×96."""
    lag, side = np.fft.fftfreq(6000, 1 / 6000), np.fft.fftfreq(96, 1 / 96)
    for name, kernel, share in (
        ("Gaussian of width 2", np.exp(-(lag**2) / 8), 0.02),
        ("Ricker wavelet of width 3", (1 - lag**2 / 9) * np.exp(-(lag**2) / 18), 0.02),
        ("Gaussian of width 10", np.exp(-(lag**2) / 200), 0.008),
        ("sinc, a third of the band", np.sinc(lag / 3), 0.02),
        ("2-D Gaussian of width 2", np.exp(-(side[:, None] ** 2 + side**2) / 8), 0.01),
        ("Airy pattern", abs(np.fft.ifft2(np.hypot(side[:, None], side) < 12)) ** 2, 0.005),
    ):
        x = sparse(rng, kernel.size, share * kernel.size)[:6]
        yield f"{name}: {compared(rng, usbl.operators.Convolution(kernel), x, 40)}"


def rare_rivals(rng: Rng) -> Iterator[str]:
    """operators.md: a few parallel columns of 20,000, with 5,000 rows; 2 % non-zeros at 40 dB."""
    (M, N), x = (5000, 20000), sparse(rng, 20000, 400)[:12]

    def matrix(entries: int, count: int = N) -> scipy.sparse.csc_array:
        places = rng.integers(M, size=count * entries), np.arange(count).repeat(entries)
        return scipy.sparse.csc_array((rng.normal(size=count * entries), places), (M, count))

    for cosine in (0.97, 0.99, 0.999, 1):
        A = matrix(40, N - N // 20)
        rivals = cosine * A[:, : N // 20] + (1 - cosine**2) ** 0.5 * matrix(40, N // 20)
        A = as_operator(scipy.sparse.hstack([A, rivals]).tocsc()[:, rng.permutation(N)])
        yield f"a tenth of the columns in pairs of cosine {cosine}: {compared(rng, A, x, 40)}"
    for entries in (3, 4):
        yield f"{entries} entries a column: {compared(rng, as_operator(matrix(entries)), x, 40)}"


def lines(rng: Rng) -> Iterator[str]:
    """recover.md: 60 % of the lines of a 64×64 spectrum, at 50 dB."""
    mask = np.broadcast_to(rng.permutation(64)[:, None] < 38, (64, 64))
    A = PartialFourier(mask.shape, mask.copy())
    for share in (0.05, 0.15, 0.25):
        x = sparse(rng, 4096, round(share * 4096)) * np.exp(2j * np.pi * rng.random(4096))
        y = A(x).numpy()
        y += 10**-2.5 * y.std() * (rng.normal(size=(*y.shape, 2)) @ [1, 1j]) / 2**0.5
        for name, result in (
            ("32 layers", usbl.UnfoldedSBL.pretrained(A, 32, posterior="utamp").infer(y)),
            ("recover", usbl.recover(A, y)),
        ):
            yield (
                f"{share:.0%} non-zeros, {name}: {score(result.x, x)}, "
                f"{np.mean(overconfidence(result, x) > 10):.0%} have over 10× their variance"
            )


def compared(rng: Rng, A: Operator, x: np.ndarray, snr: float) -> str:
    """`recover` beside the layers alone and least squares on the true support."""
    y, best = A(x).numpy(), np.zeros_like(x)
    y += y.std() * 10 ** (-snr / 20) * rng.normal(size=y.shape)
    for estimate, support, measured in zip(best, x != 0, y):
        columns = A(scipy.sparse.eye_array(x.shape[1], format="csr")[support].toarray())
        estimate[support] = np.linalg.lstsq(columns.T, measured)[0]
    result, seconds = timed(usbl.recover, A, y)
    answers = {"oracle": best, "16 layers": network(A, y, posterior="cg").x, "recover": result.x}
    medians = (f"{name} {db(np.median(nmse(each, x))):.1f}" for name, each in answers.items())
    return (
        f"{', '.join(medians)}; {seconds / len(x):.1f} s each, "
        f"{np.sum(result.status == usbl.Status.MAX_ITER)} of {len(x)} MAX_ITER, "
        f"error over variance up to {overconfidence(result, x).max():.1f}"
    )


def close_sources(rng: Rng) -> Iterator[str]:
    """sources.md: two coherent sources within a beam, which is about 7° wide on 16 sensors."""
    atom, candidates = partial(directions.tones, 16), np.arange(64) / 64 - 0.5
    for apart in (4, 2, 1, 0.25):
        scene = directions.two_sources(rng, SAMPLES, 10, apart, coherent=True)
        found = usbl.find_sources(atom, candidates, scene.y, joint=True)
        errors = directions.errors([each.position for each in found], scene)
        claimed = [each.position_deviation for each in found if len(each.position) == 2]
        ratio = directions.rms(claimed) / directions.rms(errors) if claimed else np.nan
        yield f"{apart}°: {len(claimed)} of {SAMPLES} count two; deviation over scatter {ratio:.2f}"


def faint_sources(_: Rng) -> Iterator[str]:
    """sources.md: the faintest source that is not taken for rounding."""
    atom, levels = partial(directions.tones, 64), range(-60, -200, -10)
    pair = atom(torch.tensor([0.1234, 0.3456], dtype=torch.float64)).numpy()
    for dtype in ("complex64", "complex128"):
        y = np.array([pair @ [1, 10 ** (level / 20)] for level in levels], dtype)
        found = usbl.find_sources(atom, np.arange(128) / 128, y)
        faintest = min(level for level, each in zip(levels, found) if len(each.position) == 2)
        yield f"{dtype}: found down to {faintest} dB, of levels down to {levels[-1]}"


LIMITS = {
    limit.__name__: limit
    for limit in (
        search,
        few_rows,
        float32,
        grids,
        bases,
        conjugate_gradients,
        spectra_of_operators,
        long_blurs,
        rare_rivals,
        lines,
        close_sources,
        faint_sources,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(LIMITS)}")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.names) - set(LIMITS):
        parser.error(f"there is no limit {unknown.pop()!r}; choose from {', '.join(LIMITS)}")
    warnings.filterwarnings("ignore", module="unfolded_sbl|field|__main__")  # failures are counted
    for name in options.names or LIMITS:
        print(f"\n{name}, in {LIMITS[name].__doc__}")
        for line in LIMITS[name](np.random.default_rng(options.seed)):
            print(f"  {line}", flush=True)
