import csv
from functools import partial

import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_sbl.baselines import ggamp_sbl
from unfolded_sbl.cli.reproduce import main
from unfolded_sbl.evaluation.reproduction.plan import QUICK


def test_the_csv_the_figures_and_tensorboard_show_one_run(tmp_path, capsys, monkeypatch):
    brief = partial(ggamp_sbl, max_iter=3)
    monkeypatch.setattr("unfolded_sbl.evaluation.reproduction.plan.ggamp_sbl", brief)
    flags = f"--quick --shape 24 30 --matrices 1 --figures mean runtime --out {tmp_path}".split()
    main(flags)
    first = (tmp_path / "results.csv").read_text()
    main(flags)
    assert (tmp_path / "results.csv").read_text() == first
    assert (tmp_path / "report.md").read_text(encoding="utf-8") in capsys.readouterr().out

    rows = list(csv.DictReader(first.splitlines()))
    methods = {row["method"] for row in rows if row["figure"] == "runtime"}
    assert methods == {"ggamp", "ggamp-3x", "utamp-sbl", "network"}
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for method in QUICK.methods:
        curve = [row for row in rows if (row["figure"], row["method"]) == ("mean", method)]
        logged = [event.value for event in board.Scalars(f"mean/{method}")]
        assert logged == pytest.approx([float(row["nmse_db"]) for row in curve])
    for name in ("mean", "runtime"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        assert len(board.Images(name)) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--matrices 0", "matrices must be at least 1"),
        ("--shape 0 5", "shape must be at least 1"),
        ("--seed -1", "seed must be at least 0"),
        ("--figures runtime --methods oracle", "none of these --methods"),
    ],
)
def test_impossible_flags_are_refused_before_any_work(tmp_path, flags, message):
    with pytest.raises(ValueError, match=message):
        main([*flags.split(), "--out", str(tmp_path / "out")])
    assert not any(tmp_path.iterdir())
