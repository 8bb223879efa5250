"""Train each family's config, and five seeds at κ = 100; measure them on unseen matrices.

python benchmarks/training.py
"""

import argparse
import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from unfolded_sbl.cli import main as command

CONFIGS = Path(__file__).parents[1] / "configs"
FAMILIES = ("iid", "correlated", "nonzero_mean", "low_rank", "ill_conditioned")
COLUMNS = ("untrained", "learned", "converged", "oracle")


def measure(family: str, seed: int, root: Path) -> dict[str, dict[str, float]]:
    with redirect_stdout(sys.stderr):
        flags = [f"--seed_everything={seed}", f"--trainer.default_root_dir={root}"]
        command(["train", f"--config={CONFIGS / family}.yaml", *flags])
        command(["eval", f"--checkpoint={root}", "--batches=16"])
    newest = max(root.glob("*/*/comparison.json"), key=lambda path: path.stat().st_mtime_ns)
    return json.loads(newest.read_text())["methods"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--seeds", type=int, default=5, help="at κ = 100")
    parser.add_argument("--out", type=Path, help="where to keep the runs")
    args = parser.parse_args()
    print(f"| config | seed | {' | '.join(COLUMNS)} | gain | diverged |\n" + "|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for family in args.families:
            for seed in range(args.seeds if family == "ill_conditioned" else 1):
                scores = measure(family, seed, args.out or Path(scratch))
                nmse = [scores[method]["nmse_db"] for method in COLUMNS]
                cells = " | ".join(f"{value:.1f}" for value in (*nmse, nmse[0] - nmse[1]))
                diverged = scores["learned"]["diverged"]
                print(f"| {family} | {seed} | {cells} | {diverged} |", flush=True)


if __name__ == "__main__":
    main()
