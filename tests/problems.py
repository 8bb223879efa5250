"""Small seeded problems and error measures for the tests."""

import numpy as np
import scipy.sparse
import torch

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import DCT, Function
from unfolded_sbl.solvers import matrix_free
from unfolded_sbl.synthetic import make_matrix, make_signals, measure, random_stream

EVERYTHING = ("damping", "epsilon", "gains", "prior")
SHAPES = {
    "wide": ("iid", (30, 50)),
    "square": ("ill_conditioned", (40, 40)),
    "tall": ("correlated", (50, 30)),
    "deficient": ("low_rank", (40, 50)),
}


def draw(family="iid", shape=(60, 100), batch=(4,), density=0.1, snr=40, is_complex=False, **more):
    rng = random_stream(more.get("seed", 0), "test")
    A = make_matrix(rng, family, shape, more.get("parameter"), is_complex)
    x = make_signals(rng, (*batch, shape[1]), density, more.get("kind", "gaussian"), is_complex)
    return measure(rng, A, x, snr)


def nmse_db(estimate, x):
    estimate, x = torch.as_tensor(estimate).detach(), torch.as_tensor(x)
    ratio = (estimate - x).abs().square().sum(-1) / x.abs().square().sum(-1)
    return 10 * ratio.mean().log10().item()


def relative_error(actual, expected):
    actual, expected = (
        np.asarray(v.detach() if torch.is_tensor(v) else v) + np.float64(0)
        for v in (actual, expected)
    )
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def perturbed(net, size=0.03):
    """`net` with every parameter moved off its start value."""
    generator = torch.Generator().manual_seed(0)
    for parameter in net.layers.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return net


def loud_directions(count, M, N):
    """An operator with `count` singular values of 1,000, and the others 1."""
    rng = np.random.default_rng(0)
    values = scipy.sparse.diags_array(np.where(np.arange(M) < count, 1e3, 1))
    rows = values @ scipy.sparse.eye_array(N, format="csr")[rng.permutation(N)[:M]]
    A = DCT(M) @ rows @ DCT(N) @ scipy.sparse.diags_array(rng.choice([-1.0, 1.0], N)) @ DCT(N)
    return Function(A, A.adjoint, A.shape)


def solve_by_cg(A, y, progress=False, **settings):
    batch = Batch.of(A, y, **settings).knowing(Structure())
    return batch.solve(lambda tile: matrix_free.solve(tile, progress))


def sparse_problem(N=2000, batch=(), seed=0, snr=40):
    rng, M = np.random.default_rng(seed), N // 4
    entries = rng.normal(size=8 * N), rng.integers(M, size=8 * N), 8 * np.arange(N + 1)
    A = scipy.sparse.csc_array(entries, (M, N))
    x = rng.normal(size=(*batch, N)) * (rng.random((*batch, N)) < 0.025)
    y = x @ A.T
    return A, x, y + y.std() * 10 ** (-snr / 20) * rng.normal(size=y.shape)
