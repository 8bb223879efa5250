import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from tests.reference import algorithm_3
from unfolded_sbl import fast


def test_each_sample_stops_by_the_papers_rule():
    A, _, y, _ = (part.numpy() for part in draw(batch=(6,)))
    result = usbl.utamp_sbl(A, y, tol=1e-6)
    assert len(set(result.iterations)) > 1
    for sample, x, count in zip(y, result.x, result.iterations):
        xs = np.array([np.zeros(100)] + [step["x"] for step in algorithm_3(A, sample, 100)])
        changes = np.sum(np.diff(xs, axis=0) ** 2, 1) / np.sum(xs[1:] ** 2, 1)
        assert count == 1 + np.argmax(changes <= 1e-6)
        assert relative_error(x, xs[count]) < 1e-9
    assert (result.status == usbl.Status.CONVERGED).all()
    assert (usbl.utamp_sbl(A, y, max_iter=3).status == usbl.Status.MAX_ITER).all()


def test_finished_samples_leave_the_batch(monkeypatch):
    sizes = []

    def counting(layer, _):
        return lambda state, problem: sizes.append(len(state.x)) or layer(state, problem)

    monkeypatch.setattr(fast, "step_of", counting)
    A, _, y, _ = draw(batch=(6,))
    iterations = usbl.utamp_sbl(A, y, tol=1e-6).iterations
    assert sum(sizes) == iterations.sum() < 6 * iterations.max()


@pytest.mark.parametrize("family", ["iid", "ill_conditioned", "correlated", "low_rank"])
def test_it_comes_close_to_the_oracle(family):
    A, x, y, noise = draw(family, (240, 300), (16,), snr=60).single()
    oracle = usbl.baselines.support_oracle(A, y, x != 0, noise)
    assert nmse_db(usbl.utamp_sbl(A, y).x, x) < nmse_db(oracle.x, x) + 3


def test_known_noise_is_used_and_reported():
    A, _, y, noise = draw(snr=10)
    result = usbl.utamp_sbl(1e3 * A, 1e5 * y, normalize=True, noise_variance=1e10 * noise)
    assert torch.allclose(result.noise_variance, 1e10 * noise)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"epsilon": "digamma"}, "closed_form"),
        ({"noise_variance": -1}, "not negative"),
        ({"noise_variance": [1, 2]}, "one per sample"),
        ({"joint": True}, r"\(\.\.\., L, 60\)"),
    ],
)
def test_bad_options(options, message):
    A, _, y, _ = draw()
    with pytest.raises(ValueError, match=message):
        usbl.utamp_sbl(A, y[0], **options)
