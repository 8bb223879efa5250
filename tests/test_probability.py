"""`result.probability`, and asking for few sources."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error

SOLVERS = {
    "recover": usbl.recover,
    "pretrained": lambda A, y: usbl.UnfoldedSBL.pretrained(A).infer(y),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@each_solver
@pytest.mark.parametrize(("family", "shape"), [("iid", (140, 200)), ("blur", (48, 48))])
def test_probabilities_are_the_shares_of_true_non_zeros(solve, family, shape):
    A, x, y, _ = draw(family, shape, (100,), density=0.06, snr=8)
    probability = solve(A, y).probability
    for low, high in ((0, 0.1), (0.1, 0.8), (0.8, 1)):
        inside = (low <= probability) & (probability <= high)
        assert abs((x[inside] != 0).double().mean() - probability[inside].mean()) < 0.12


@pytest.mark.parametrize(
    "solve",
    [usbl.recover, lambda A, y: usbl.UnfoldedSBL.pretrained(A, posterior="cholesky").infer(y)],
    ids=SOLVERS,
)
def test_twin_columns_share_their_probability(solve):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 30))
    A[:, 9] = A[:, 4] + 1e-4 * rng.normal(size=60)
    result = solve(A, A[:, 4] + A[:, 20] + 0.3 * rng.normal(size=60))
    np.testing.assert_allclose(result.probability[[4, 9, 20]], [0.5, 0.5, 1], atol=0.1)


def test_snapshots_whose_noise_is_correlated_are_not_independent_evidence():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(140, 200)), np.zeros((3, 40, 200))
    x[..., [10, 40, 41]] = rng.normal(size=(3, 40, 3))
    noise = lfilter([0.15], [1, -0.95], rng.normal(size=(3, 140, 140)), axis=1)[:, 100:]
    result = usbl.recover(A, x @ A.T + noise, joint=True)
    np.testing.assert_array_equal(result.probability > 0.5, x != 0)


def test_it_stands_beside_the_eight_fields():
    A, _, y, _ = draw()
    result = usbl.recover(A, y)
    assert len(result) == len(result._asdict()) == 8
    for other in (pickle.loads(pickle.dumps(result)), result._replace(x=None)):
        assert other.probability.equal(result.probability)
    assert usbl.utamp_sbl(A, y).probability is None


@pytest.mark.parametrize("family", ["iid", "blur"])
@pytest.mark.parametrize("size", [1, 3])
def test_max_sources_keeps_the_strongest(family, size):
    rng, A = np.random.default_rng(0), draw(family, (60, 90), parameter=1).A.numpy()
    strength = np.full(90 // size, 0.01)
    strength[[5, 20]] = 1
    x = strength.repeat(size) * rng.normal(size=(6, 90))
    groups = size if size > 1 else None
    result = usbl.recover(A, x @ A.T, joint=True, groups=groups, max_sources=2)
    assert np.flatnonzero(result.x.reshape(6, -1, size).any((0, 2))).tolist() == [5, 20]
    with pytest.raises(ValueError, match="max_sources must be a whole number"):
        usbl.recover(A, x @ A.T, max_sources=0)


@each_solver
@pytest.mark.parametrize("family", ["iid", "array"])
def test_real_is_stacking_the_parts_by_hand(solve, family):
    rng, A = np.random.default_rng(0), draw(family, (40, 90), is_complex=True).A.numpy()
    x = rng.normal(size=(3, 90)) * (rng.random((3, 90)) < 0.05)
    y = x @ A.T + 1e-3 * rng.normal(size=(3, 40, 2)) @ [1, 1j]
    expected = solve(np.vstack([A.real, A.imag]), np.hstack([y.real, y.imag])).x
    network = usbl.UnfoldedSBL.pretrained(A, real=True)
    result = usbl.recover(A, y, real=True) if solve is usbl.recover else network.infer(y)
    assert np.isrealobj(result.x)
    assert relative_error(result.x, expected) < 1e-6
    assert nmse_db(result.x, x) < -30


def test_every_close_rival_of_a_source_gets_its_share_on_a_long_x():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 1000))
    A[:, :40] = A[:, :1] + 0.15 * A[:, :40]
    y = 0.6 * A[:, 7] + A[:, 500] - A[:, 600] + A[:, 700] + rng.normal(size=200)
    result = usbl.recover(A, y)

    # With one of the forty beside the three clear ones, the odds are the likelihood ratios.
    misfits = [np.linalg.lstsq(A[:, [n, 500, 600, 700]], y)[1][0] for n in range(40)]
    odds = (np.min(misfits) / np.array(misfits)) ** 100
    extra = result.probability[:40] - odds / odds.sum()  # any of them may also be there as a fifth
    assert extra.min() > -0.001 and extra.max() < 0.02
