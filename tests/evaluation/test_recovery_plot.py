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
