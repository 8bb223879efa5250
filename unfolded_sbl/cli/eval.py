"""`unfolded-sbl eval`: a network against itself untrained, the converged algorithm, the oracle."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from unfolded_sbl.cli.config import read_config
from unfolded_sbl.evaluation.report import table, write_report
from unfolded_sbl.evaluation.scenario import MIXES, Scenario, Trial
from unfolded_sbl.evaluation.scores import LEARNED, score_network, score_references
from unfolded_sbl.io import check_output, read_samples
from unfolded_sbl.io.pickles import pickles_are_safe
from unfolded_sbl.layer import POSTERIORS
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.operators import Operator
from unfolded_sbl.pretrained import suitable_posterior
from unfolded_sbl.synthetic import FAMILIES, SIGNALS, random_stream
from unfolded_sbl.tensors import as_tensor, require_finite
from unfolded_sbl.training.folders import (
    BEST,
    BEST_WEIGHTS,
    CONFIG,
    find_checkpoint,
    find_input,
    new_folder,
    run_of,
)
from unfolded_sbl.training.signals import OwnSignals


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    _require_consistent(args)
    best = BEST if pickles_are_safe() else BEST_WEIGHTS
    checkpoint = None if args.checkpoint is None else find_checkpoint(args.checkpoint, best)
    run = checkpoint and run_of(checkpoint)
    root = (args.out or run or Path("runs")).expanduser()
    check_output(root / "comparison.json", [".json"])

    scenario = _scenario(args, run)
    held_back = _held_back(args, run)
    trials = _trials(args, scenario, held_back)
    net, name = _network(args, checkpoint, trials[0].operator)
    if net.posterior != "utamp":
        name += f" ({net.posterior} posterior)"
    source = f"held back from {held_back}" if held_back else args.signals
    title = (
        f"{name} on {scenario.describe_matrix()}:\n{_describe_signals(source, scenario, trials)}"
    )
    print(title, end="\n\n", flush=True)

    scores = {LEARNED: score_network(net, trials)} if net.learn else {}
    scores |= score_references(net, trials)
    print(table(scores))
    folder = new_folder(root, "eval")
    write_report(folder, scores, trials[0].x[0, 0], title)
    print(f"\nWrote comparison.json, comparison.png and the TensorBoard runs to {folder}")


def _network(
    args: argparse.Namespace, checkpoint: Path | None, operator: Operator
) -> tuple[UnfoldedSBL, str]:
    if checkpoint is not None:
        return UnfoldedSBL.load(checkpoint, operator), str(checkpoint)
    if args.pretrained is not None:
        net = UnfoldedSBL.pretrained(operator, args.pretrained, posterior=args.posterior or "auto")
        return net, "The pretrained network"
    posterior = suitable_posterior(operator) if args.posterior == "auto" else args.posterior
    net = UnfoldedSBL(
        operator, args.layers or 16, (), not args.no_normalize, posterior=posterior or "utamp"
    )
    return net, "The exact algorithm"


def _scenario(args: argparse.Namespace, run: Path | None) -> Scenario:
    """The flags, and for the rest what the network was trained on."""
    names = [field.name for field in fields(Scenario)]
    config = read_config(run / CONFIG) if run else {}
    trained: dict[str, Any] = config.get("data", {})
    if run and trained.get("matrix"):
        root = config.get("trainer", {}).get("default_root_dir")
        trained["matrix"] = find_input(trained["matrix"], run, root)
    if args.family or args.matrix:
        trained = {key: trained.get(key) for key in ("shape", "signal", "density", "snr")}
    given = {name: value for name, value in vars(args).items() if value is not None}
    return Scenario(**{k: v for k, v in (trained | given).items() if k in names and v is not None})


def _held_back(args: argparse.Namespace, run: Path | None) -> str | None:
    """The file of signals that the run was trained on, unless the flags ask for others."""
    config = read_config(run / CONFIG) if run else {}
    spec = config.get("data", {}).get("signals")
    if not (run and spec) or args.signals or args.signal or args.density or args.family in MIXES:
        return None
    return find_input(spec, run, config.get("trainer", {}).get("default_root_dir"))


def _trials(args: argparse.Namespace, scenario: Scenario, held_back: str | None) -> list[Trial]:
    streams = [random_stream(args.seed, "test", i) for i in range(args.batches)]
    if args.signals is None and held_back is None:
        return [scenario.draw(rng, args.batch_size) for rng in streams]
    operator = scenario.draw_operator(streams[0])
    if held_back is not None:
        own = OwnSignals(held_back, operator.shape[1])
        return [scenario.measure(streams[0], operator, own.validation(len(own.held_back)))]
    x = as_tensor(read_samples(args.signals, operator.shape[1], args.layout), args.signals)
    x = x.reshape(-1, operator.shape[1])
    require_finite(x, args.signals)
    if not x.any():
        raise ValueError(f"{args.signals} has no signal that is not all zero")
    if zeros := int((~x.any(1)).sum()):
        print(f"Leaving out {zeros} all-zero signals, which have no NMSE.")
    parts = x[x.any(1)][:, None].split(1000)
    return [scenario.measure(streams[0], operator, part) for part in parts]


def _describe_signals(source: str | None, scenario: Scenario, trials: list[Trial]) -> str:
    count = f"{sum(trial.noise_variance.numel() for trial in trials)} signals"
    if scenario.family in MIXES:
        return count
    source = source or f"{scenario.signal}, density {scenario.density}"
    return f"{count} ({source}) at an SNR of {scenario.snr} dB"


def _require_consistent(args: argparse.Namespace) -> None:
    for name, least in {"batches": 1, "batch_size": 1, "layers": 1, "seed": 0}.items():
        if (value := getattr(args, name)) is not None and value < least:
            raise ValueError(f"--{name.replace('_', '-')} must be at least {least}, not {value}")
    if args.signals and not args.matrix:
        raise ValueError("--signals needs --matrix, the matrix that measures them")
    if args.matrix and (args.shape or args.parameter is not None):
        raise ValueError("--shape and --parameter describe a family; leave them out with --matrix")
    if args.checkpoint is not None and args.posterior:
        raise ValueError("a checkpoint fixes --posterior; leave it out")
    has_network = args.checkpoint is not None or args.pretrained is not None
    if has_network and (args.layers or args.no_normalize):
        raise ValueError("a trained network fixes --layers and --no-normalize; leave them out")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-sbl eval",
        usage="%(prog)s [--checkpoint PATH | --pretrained LAYERS] [options]",
        description="Compare a network with itself untrained, with the exact algorithm run to "
        "convergence, and with the support oracle.",
    )
    group = parser.add_argument_group("the network (with none, the exact algorithm)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="PATH", help="a weights file, a run, or a folder's newest run")
    add("--pretrained", type=int, metavar="LAYERS", help="10, 16 or 32")
    add = group.add_argument
    add(
        "--posterior",
        choices=["auto", *POSTERIORS],
        help="default: auto, the cheapest that suits the matrix, with --pretrained; else utamp",
    )
    add("--layers", type=int, help="of the exact algorithm (default: 16)")
    add("--no-normalize", action="store_true", help="the exact algorithm as printed in the paper")

    group = parser.add_argument_group("the problems (default: the run's, or those in brackets)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--matrix", metavar="FILE", help="your own, in any format of recover; FILE:KEY picks")
    add("--family", metavar="NAME", help=f"{', '.join([*FAMILIES, *MIXES])} [iid]")
    add = group.add_argument
    add("--parameter", type=float, metavar="VALUE", help="the family's kappa, c, mu or R/N")
    add("--shape", type=int, nargs=2, metavar=("M", "N"), help="[250 500]")
    add("--complex", action="store_true", default=None, help="complex matrices and signals")
    add("--signals", metavar="FILE", help="your own true x, in place of --kind and --density")
    add("--layout", choices=["rows", "columns"], help="of the signals, if that file is square")
    add("--kind", dest="signal", metavar="NAME", help=f"{', '.join(SIGNALS)} [gaussian]")
    add("--density", type=float, metavar="SHARE", help="of non-zeros [0.1]")
    add("--snr", type=float, metavar="DB", help="inf for no noise [40]")

    add = parser.add_argument
    add("--batches", type=int, default=8, metavar="COUNT", help="a matrix each (default: 8)")
    add("--batch-size", type=int, default=128, metavar="COUNT", help="signals (default: 128)")
    add("--seed", type=int, default=0, help="of test matrices, signals and noise (default: 0)")
    add("--out", type=Path, metavar="FOLDER", help="where eval-N goes (default: the run, or runs)")
    return parser
