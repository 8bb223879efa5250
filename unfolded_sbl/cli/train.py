"""`unfolded-sbl train`: LightningCLI, with run folders and a resume that can be trusted."""

import argparse
import logging
import re
import shlex
import textwrap
import warnings
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, Namespace
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from unfolded_sbl.cli.cluster import cluster_plugins
from unfolded_sbl.cli.config import CLASS_SETTINGS, may_name_a_class, read_config, read_flags
from unfolded_sbl.evaluation.report import table
from unfolded_sbl.io.pickles import load_tensors
from unfolded_sbl.training.data import Problems
from unfolded_sbl.training.folders import BEST, CONFIG, LAST, anchored, find_checkpoint, find_input
from unfolded_sbl.training.module import Learner
from unfolded_sbl.training.record import AtomicCheckpoints, Record
from unfolded_sbl.weights import Weights

TRAINER_DEFAULTS = {
    "max_steps": 400,
    "val_check_interval": 50,
    "default_root_dir": "runs",
    "accelerator": "cpu",
    "devices": 1,
    "use_distributed_sampler": False,  # each rank draws batches of its own
    # Record does these jobs.
    "limit_val_batches": 0,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}
COMMON_FLAGS = {
    "config": "A YAML file of the settings below. Later files win, and flags win over files.",
    "resume": "Continue a run: its folder, or a folder of runs for the newest.",
    "seed_everything": "Of weights and data.",
    "help-all": "List Lightning's other trainer settings too.",
    "trainer.max_steps": "The length of the run.",
    "trainer.val_check_interval": "Steps between validations, which also save checkpoints.",
    "trainer.default_root_dir": "Where the run's new folder goes.",
    "trainer.devices": "Processes on this machine.",
}
# These decide the result, so a resumed run cannot change them.
DECISIVE = (
    *("model.", "data.", "seed_everything", "trainer.max_steps", "trainer.devices"),
    *("trainer.num_nodes", "trainer.precision", "trainer.accumulate_grad", "trainer.gradient_clip"),
)


def main(argv: list[str]) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Lightning's advice on loaders, which does not hold for batches made from their number.
            warnings.filterwarnings("ignore", ".*(many workers|before the epoch ended|LeafSpec)")
            TrainCLI(argv).fit()
    except (ArgumentError, MisconfigurationException) as error:
        raise ValueError(_briefly(error)) from None
    finally:
        torch.set_flush_denormal(False)


class TrainCLI(LightningCLI):
    def __init__(self, argv: list[str]) -> None:
        self.own, rest = _own_flags().parse_known_args(argv)
        self.checkpoint = _checkpoint_to_resume(self.own.resume)
        super().__init__(
            Learner,
            Problems,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            parser_kwargs={"prog": "unfolded-sbl train", "exit_on_error": False},
            args=read_flags(rest),
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--seed_everything", type=int, default=0)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("seed_everything", "data.seed")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Later wins: the defaults, the resumed run's config, each --config, the flags."""
        config = parser.get_defaults()
        if self.own.help_all:
            parser.print_help()
        elif self.own.help:
            print(_short_help(parser, config))
        if self.own.help or self.own.help_all:
            raise SystemExit(0)
        if self.checkpoint is not None:
            config = _apply(parser, self.checkpoint.with_name(CONFIG), config)
            for key in _input_files(config):
                root = config.trainer.default_root_dir
                config[key] = anchored(find_input(config[key], self.checkpoint.parent, root))
        before = config.clone()
        for path in self.own.config:
            config = _apply(parser, path, config)
        self.config = parser.parse_args(args, config)
        for key in _input_files(self.config):
            self.config[key] = anchored(self.config[key])
        if self.checkpoint is not None:
            _require_same(before, self.config, self.checkpoint.parent)
        _require_trainable(self.config.trainer)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        saved = self.config.clone()
        # A config file may not hold classes, and this one is read again.
        for name in CLASS_SETTINGS:
            if may_name_a_class(saved.trainer[name]):
                saved.trainer[name] = TRAINER_DEFAULTS.get(
                    name, "auto" if name == "strategy" else None
                )
        self.record = Record(
            self.datamodule,
            name=Path(self.own.config[-1]).stem if self.own.config else "run",
            config=self.parser.dump(saved),
            resumed=self.checkpoint and self.checkpoint.parent,
            progress=settings.enable_progress_bar is not False,
        )
        plugins = _listed(settings.plugins)
        return super().instantiate_trainer(
            callbacks=[*_listed(settings.callbacks), self.record],
            plugins=[*plugins, *cluster_plugins(settings, plugins), AtomicCheckpoints()],
            enable_progress_bar=False,
        )

    def fit(self) -> None:
        trainer, record = self.trainer, self.record
        if self.checkpoint is not None and _steps_done(self.checkpoint) >= trainer.max_steps:
            print(f"{self.checkpoint.parent} has already finished; --model.start_from trains on.")
            return
        torch.set_flush_denormal(True)  # arithmetic on vanishing gradients is slow
        trainer.fit(self.model, self.datamodule, ckpt_path=self.checkpoint, weights_only=True)
        if trainer.is_global_zero:
            print(f"\nThe best network on the validation set:\n{table(record.scores)}\n")
            print(f"Checkpoint:  {record.folder / BEST}")
            print(f"Charts:      tensorboard --logdir {shlex.quote(str(record.folder))}")


def _own_flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("unfolded-sbl train", add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--resume", "--ckpt_path")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--help-all", action="store_true")
    return parser


def _short_help(parser: LightningArgumentParser, defaults: Namespace) -> str:
    ours = {
        action.dest: action.help
        for action in parser._actions
        if action.dest.startswith(("model.", "data.")) and action.dest != "data.seed"
    }
    lines = ["usage: unfolded-sbl train [--config FILE] [--resume RUN] [--SETTING VALUE ...]"]
    section = None
    for key, purpose in (COMMON_FLAGS | ours).items():
        if section != (section := key.rpartition(".")[0]):
            lines.append("")
        default = "" if defaults.get(key) is None else f" [{defaults[key]}]"
        lines += textwrap.wrap(f"  --{key:<28}{purpose}{default}", 100, subsequent_indent=" " * 32)
    return "\n".join(lines)


def _checkpoint_to_resume(run: str | None) -> Path | None:
    if run is None:
        return None
    checkpoint = find_checkpoint(run, LAST)
    Weights.read(checkpoint)
    if checkpoint.name != LAST:
        raise ValueError(
            f"a run resumes from its {LAST}; to train on from {checkpoint}, use --model.start_from"
        )
    return checkpoint


def _input_files(config: Namespace) -> list[str]:
    """The settings that name a file."""
    keys = ("data.matrix", "data.signals", "model.start_from")
    return [k for k in keys if config[k] not in (None, "pretrained")]


def _steps_done(checkpoint: Path) -> int:
    return load_tensors(checkpoint)["global_step"]


def _apply(parser: LightningArgumentParser, path: str | Path, base: Namespace) -> Namespace:
    try:
        config = parser.parse_object(read_config(path), base)
    except ArgumentError as error:
        raise ValueError(f"{path}: {_briefly(error)}") from None
    for key, default in parser.get_defaults().items():
        if default is not None and config.get(key) is None:
            raise ValueError(f"{path}: {key} is empty; give it a value, or leave it out")
    return config


def _briefly(error: Exception) -> str:
    """jsonargparse takes eight lines to say that a value has the wrong type."""
    wrong_type = r'Parser key "(\S+)":.*?Subtypes: \[([^\n]*)\].*Given value: ([^\n]*)'
    if not (match := re.fullmatch(wrong_type, str(error), re.DOTALL)):
        return str(error)
    types = re.sub(r"<class '([\w.]+)'>", r"\1", match[2]).removesuffix(", NoneType")
    return f"{match[1]} is {match[3]}, but must be one of these types: {types}"


def _require_same(before: Namespace, now: Namespace, run: Path) -> None:
    for key, value in now.items():
        if key.startswith(DECISIVE) and key != "data.workers" and value != before.get(key):
            raise ValueError(
                f"cannot resume {run} with {key} = {value}, since it was started with "
                f"{before.get(key)}; leave that out, or start a new run with --model.start_from"
            )


def _require_trainable(trainer: Namespace) -> None:
    for key in ("max_steps", "val_check_interval"):
        if not (isinstance(trainer[key], int) and trainer[key] >= 1):
            raise ValueError(f"trainer.{key} must be a number of steps from 1, not {trainer[key]}")
    if str(trainer.precision) not in ("None", "32", "32-true", "64", "64-true"):
        raise ValueError(f"trainer.precision must be 32 or 64, not {trainer.precision}")


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [] if values is None else [values]
