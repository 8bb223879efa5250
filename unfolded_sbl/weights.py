"""The weights format: named tensors and the network's settings, with no `A` in it.

A saved network is a safetensors file whose metadata holds the header as JSON under `KEY`. A
training checkpoint holds `{"header": ..., "tensors": ...}` under the same key.
"""

import json
import os
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor, nn

KEY = "unfolded_sbl"
FORMAT_VERSION = 1


class Weights(NamedTuple):
    settings: dict[str, Any]  # the arguments of UnfoldedSBL other than A
    tensors: dict[str, Tensor]

    def header(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, "settings": self.settings})

    def add_to(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"header": self.header(), "tensors": self.tensors}

    def copy_into(self, layers: nn.Module, source: str | os.PathLike[str]) -> None:
        """Overwrite the parameters of layers that were built from `settings`."""
        parameters = dict(layers.named_parameters())
        if _shapes(parameters) != _shapes(self.tensors):
            raise ValueError(f"{source} is damaged: its tensors do not fit {self.settings}")
        for name, parameter in parameters.items():
            if not self.tensors[name].isfinite().all():
                raise ValueError(f"{source} is damaged: {name} is not finite")
            parameter.detach().copy_(self.tensors[name])

    def write(self, path: str | os.PathLike[str]) -> None:
        from unfolded_sbl.io import atomic_path  # slow to load, and `recover` does without

        with atomic_path(Path(path)) as temporary:
            temporary.write_bytes(safetensors.torch.save(self.tensors, {KEY: self.header()}))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Weights":
        """From a saved network or a training checkpoint, whatever its extension."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"there is no weights file at {path}")
        with path.open("rb") as file:
            start = file.read(9)
        if start.startswith(b"PK"):
            header, tensors = _read_checkpoint(path)
        elif start[8:] == b"{":
            header, tensors = _read_safetensors(path)
        elif len(start) < 9:
            raise ValueError(f"{path} is truncated: it has only {len(start)} bytes")
        else:
            raise _foreign(path)
        try:
            fields = json.loads(header)
            version = int(fields["format_version"])
            if version <= FORMAT_VERSION:
                return cls(dict(fields["settings"]), dict(tensors))
        except (KeyError, TypeError, ValueError):
            raise _foreign(path) from None
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade unfolded-sbl"
        )


def _read_safetensors(path: Path) -> tuple[Any, Any]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return (file.metadata() or {}).get(KEY), safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None


def _read_checkpoint(path: Path) -> tuple[Any, Any]:
    from unfolded_sbl.io.pickles import load_tensors

    try:
        checkpoint = load_tensors(path)
    except pickle.UnpicklingError:
        raise _foreign(path, ": it holds Python objects, which are never loaded") from None
    except (RuntimeError, OSError, EOFError):
        raise ValueError(f"{path} is truncated or damaged, or is not a checkpoint") from None
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict):
        raise _foreign(path)
    return entry.get("header"), entry.get("tensors")


def _shapes(tensors: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(tensor, "shape", None) for name, tensor in tensors.items()}


def _foreign(path: Path, reason: str = "") -> ValueError:
    return ValueError(f"{path} is not an unfolded-sbl weights file or checkpoint{reason}")
