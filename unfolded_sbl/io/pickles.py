"""PyTorch's files. They are pickles, so they open only where that cannot run code."""

import pickle
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.torch_version import TorchVersion

from unfolded_sbl.io.contents import Contents, Stored

SAFE_FROM = "2.10.0"  # before it, a crafted file gets past `weights_only=True`: CVE-2026-24747


def pickles_are_safe() -> bool:
    return TorchVersion(torch.__version__) >= SAFE_FROM


def load_tensors(path: Path) -> Any:
    """Tensors and plain containers, on the CPU. Other objects raise an `UnpicklingError`."""
    if not pickles_are_safe():
        raise ValueError(
            f"{path} is a pickle, and torch {torch.__version__} cannot open one without the risk "
            f"of running code from it (CVE-2026-24747); upgrade to torch {SAFE_FROM} or later, "
            "or use .safetensors for weights and .npy for arrays"
        )
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.load(path, map_location="cpu", weights_only=True)


def list_pt(path: Path) -> Contents:
    try:
        saved = load_tensors(path)
    except pickle.UnpicklingError:
        # PyTorch's own message advises the unsafe way to load.
        raise ValueError(
            "it is damaged, or holds Python objects, which could run code; "
            "save a tensor or a dictionary of tensors"
        ) from None
    named = saved if isinstance(saved, Mapping) else {"": saved}
    return {
        str(name): Stored(tuple(tensor.shape), partial(_to_numpy, tensor))
        for name, tensor in named.items()
        if isinstance(tensor, torch.Tensor)
    }


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
