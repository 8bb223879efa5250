"""`unfolded-sbl reproduce`: the paper's result figures, and the numbers behind its claims."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from unfolded_sbl.evaluation.reproduction.figures import write_figures
from unfolded_sbl.evaluation.reproduction.plan import FIGURES, METHODS, QUICK, Plan
from unfolded_sbl.evaluation.reproduction.sweep import sweep
from unfolded_sbl.evaluation.reproduction.tables import report, summarise, write_csv
from unfolded_sbl.io import atomic_path


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    given = {field.name: getattr(args, field.name, None) for field in fields(Plan)}
    changes: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in given.items()
        if value is not None
    }
    plan = replace(QUICK if args.quick else Plan(), **changes)
    if not any(plan.methods_in(figure) for figure in plan.figures):
        raise ValueError("none of these --methods appears in these --figures; name others")
    out = args.out or Path("runs", "reproduce-quick" if args.quick else "reproduce")
    out = out.expanduser()
    out.mkdir(parents=True, exist_ok=True)

    figures = summarise(sweep(plan, out / "measurements", args.redo))
    tables = f"# Measurements at {plan}\n\n{report(figures)}"
    write_csv(out / "results.csv", figures)
    with atomic_path(out / "report.md") as path:
        path.write_text(tables, encoding="utf-8")
    write_figures(out, figures, plan, tables)
    print(tables)
    print(f"Wrote the figures, results.csv, report.md and tensorboard/ to {out}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-sbl reproduce",
        description="Draw the paper's result figures, and print the numbers behind its claims. "
        "Run the same command again to resume.",
        epilog=f"Figures: {', '.join(FIGURES)}. Methods: {', '.join(METHODS)}.",
    )
    add, full = parser.add_argument, Plan()
    add("--quick", action="store_true", help="small matrices and fewer points, as a first look")
    add("--out", type=Path, metavar="FOLDER", help="default: runs/reproduce[-quick]")
    add("--matrices", type=int, metavar="COUNT", help=f"per point (default: {full.matrices})")
    add("--signals", type=int, metavar="COUNT", help=f"per matrix (default: {full.signals})")
    add("--shape", type=int, nargs=2, metavar=("M", "N"), help=f"of A (default: {full.shape})")
    add("--seed", type=int, help=f"of the matrices and signals (default: {full.seed})")
    for flag, names, meaning in (
        ("--figures", [*FIGURES], "only these figures"),
        ("--methods", [*METHODS], "only these methods"),
        ("--redo", [*FIGURES, *METHODS], "measure these figures or methods afresh"),
    ):
        add(flag, nargs="+", choices=names, metavar="NAME", help=meaning)
    parser.set_defaults(redo=())
    return parser
