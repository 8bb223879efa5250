"""Run folders: what they hold, making a new one, and finding one again."""

import itertools
from pathlib import Path

from unfolded_sbl.io import split_spec

CONFIG, LAST, BEST, BEST_WEIGHTS = "config.yaml", "last.ckpt", "best.ckpt", "best.safetensors"


def new_folder(root: Path, name: str) -> Path:
    """The first free one of `root/name-1`, `root/name-2`, …, even if others start at once."""
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        try:
            (folder := root / f"{name}-{number}").mkdir()
            break
        except FileExistsError:
            continue
    return folder


def find_checkpoint(path: str | Path, name: str) -> Path:
    """`path` if it is a file; else the file `name` in that run, or in the newest run in it."""
    path = Path(path).expanduser()
    if path.is_file():
        return path
    if not path.is_dir():
        raise FileNotFoundError(f"there is no checkpoint or run folder at {path}")
    if not (path / name).is_file() and (configs := list(path.glob(f"*/{CONFIG}"))):
        path = max(configs, key=lambda config: config.stat().st_mtime_ns).parent
    if not (path / name).is_file():
        raise FileNotFoundError(f"there is no checkpoint in {path}: it has no {name}")
    return path / name


def run_of(checkpoint: Path) -> Path | None:
    """The run that wrote `checkpoint`, if it still lies there."""
    in_run = checkpoint.name in (LAST, BEST, BEST_WEIGHTS) and checkpoint.with_name(CONFIG).exists()
    return checkpoint.parent if in_run else None


def anchored(spec: str) -> str:
    """A file's name, with its `:key` if any, that means the same from any working folder."""
    return str(Path(spec).expanduser().absolute())


def find_input(spec: str, run: Path, root: str | None) -> str:
    """Where the file that a run's config names is now. `root` is its `default_root_dir`.

    Release 0.1 stored paths as they were typed, and a project may have moved since.
    """
    path, key = split_spec(spec)
    # A relative root tells which folder the run was started from.
    above, typed = run.resolve().parent.parts, Path(root or ".").parts
    depth = len(above) - len(typed)
    folders = [Path(*above[:depth])] if depth > 0 and above[depth:] == typed else []
    tails = (
        [Path(*path.parts[i:]) for i in range(len(path.parts))] if path.is_absolute() else [path]
    )
    for found in (folder / tail for tail in tails for folder in (*folders, Path.cwd())):
        if found.is_file():
            return f"{found}:{key}" if key else str(found)
    return spec
