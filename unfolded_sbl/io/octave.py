"""Octave's text format, which `save` writes by default under any extension."""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from unfolded_sbl.io.contents import Contents, Stored, unreadable
from unfolded_sbl.io.lines import open_text

VARIABLE = re.compile(r"^[#%] name: *(\S+) *\n+[#%] type: *(?:global )?(.*\S) *$", re.MULTILINE)
SETTING = re.compile(r"^[#%] (\w+): *(\d+) *$", re.MULTILINE)
COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
NUMERIC = re.compile(
    r"(sparse )?(float |u?int\d+ )?(complex )?(bool ?)?(diagonal )?(matrix|scalar)?"
)
ADVICE = "in Octave, write the file with save -v7"

Block = tuple[str, str, str]  # a variable's name, its type, and the lines up to the next one


def list_octave(path: Path) -> Contents:
    with open_text(path) as file:
        parts = VARIABLE.split(file.read())
    blocks = zip(parts[1::3], parts[2::3], parts[3::3])
    try:
        return dict(entry for block in blocks for entry in _walk(block[0], block, blocks, False))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"this Octave text is damaged or cut short; {ADVICE}") from error


def refuse_octave_binary(path: Path) -> Contents:
    raise ValueError(f"it is in Octave's own binary format; {ADVICE}")


def _walk(
    name: str, block: Block, rest: Iterator[Block], minor: bool
) -> Iterator[tuple[str, Stored]]:
    """A container's members are the blocks that follow it, so this takes them from `rest`."""
    _, kind, text = block
    if kind.endswith("string") or kind.startswith("null_"):
        return
    settings = {key: int(value) for key, value in SETTING.findall(text)}
    body = COMMENT.sub("", text)
    shape: tuple[int, ...] = (settings.get("rows", 1), settings.get("columns", 1))
    if "ndims" in settings:
        *lengths, body = (body + " .").split(maxsplit=settings["ndims"])
        shape, body = tuple(map(int, lengths)), body.removesuffix(".")
    if kind == "cell":
        for number in range(1, math.prod(shape) + 1):
            yield from _walk(f"{name}{{{number}}}", next(rest), rest, True)
    elif NUMERIC.fullmatch(kind):
        order = "F" if "ndims" in settings else "C"
        load = partial(_array, name, kind, body, shape, order, settings.get("nnz", 0))
        yield name, Stored(shape, load, minor, kind.startswith("sparse") or "diagonal" in kind)
    else:
        if kind != "scalar struct":
            yield name, unreadable(f"{name} is a {kind} in Octave's text format; {ADVICE}")
        for _ in range(settings.get("length", 0)):
            member = next(rest)
            entries = list(_walk(f"{name}.{member[0]}", member, rest, True))
            yield from entries if kind == "scalar struct" else ()


def _array(name: str, kind: str, body: str, shape: tuple[int, ...], order: Any, nnz: int) -> Any:
    words = body.replace("NA", "nan").split()
    try:
        if kind.startswith("sparse"):
            rows, columns, values = np.array(words, str).reshape(nnz, 3).T
            places = (rows.astype(int) - 1, columns.astype(int) - 1)
            return scipy.sparse.coo_array((_numbers(kind, values.tolist()), places), shape=shape)
        if "diagonal" in kind:
            diagonal = _numbers(kind, words).reshape(min(shape))
            return scipy.sparse.diags_array(diagonal, shape=shape)
        return _numbers(kind, words).reshape(shape, order=order)
    except ValueError as error:
        raise ValueError(f"{name} in this Octave text is damaged: {error}; {ADVICE}") from None


def _numbers(kind: str, words: list[str]) -> np.ndarray:
    if "complex" in kind:  # written as (real,imaginary)
        return np.array([complex(*map(float, word.strip("()").split(",", 1))) for word in words])
    return np.array(words, float)
