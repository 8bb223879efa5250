import numpy as np

from unfolded_sbl import Result
from unfolded_sbl.evaluation.recovery_plot import recovery_figure


def figure_of(x):
    return recovery_figure(Result(x, np.full(x.shape, 0.01), *[None] * 6))


def test_only_entries_clear_of_their_error_are_marked():
    [axes] = figure_of(np.array([0, 3 + 4j, 0.1, -2])).axes
    assert axes.containers[0].lines[0].get_xydata().tolist() == [[1, 5], [3, 2]]


def test_one_entry_among_millions_stays_in_the_map():
    x = np.zeros((300, 8000))
    x[151, 4003] = 1e-9
    shown = figure_of(x).axes[1].images[0].get_array()
    assert np.argwhere(shown == 0).tolist() == [[75, 200]]


def test_the_first_samples_probabilities_and_signal_are_drawn():
    result = Result(np.ones((2, 4)), np.ones((2, 4)), *[None] * 6)
    result.probability = np.array([[0, 0.3, 0.7, 0], [1, 1, 1, 1]])
    volume = np.arange(12).reshape(3, 2, 2)
    signal, _, probability, *_ = recovery_figure(result, volume).axes
    assert signal.images[0].get_array().tolist() == [[4, 5], [6, 7]]
    tops = [segment[1].tolist() for segment in probability.collections[0].get_segments()]
    assert tops == [[1, 0.3], [2, 0.7]]
