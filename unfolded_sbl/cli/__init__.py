"""The command line: `unfolded-sbl train | eval | reproduce | recover`."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from unfolded_sbl import __version__

COMMANDS = {
    "recover": "recover x from your own matrix and measurements",
    "train": "train a network, or fine-tune one",
    "eval": "compare a network with the exact algorithm and the oracle",
    "reproduce": "draw the paper's result figures",
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command. A user's mistake ends in a message and a non-zero exit, not a traceback."""
    argv = list(sys.argv[1:] if argv is None else argv)
    command = _parser().parse_args(argv[:1] or ["--help"]).command
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy code page has no κ
    try:
        # Imported only now, since Lightning and matplotlib take seconds to load.
        importlib.import_module(f"unfolded_sbl.cli.{command}").main(argv[1:])
    except (ValueError, OSError, MemoryError) as error:
        print(f"unfolded-sbl {command}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-sbl",
        description="Sparse recovery from y = Ax + w. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser
