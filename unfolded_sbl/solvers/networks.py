"""The pretrained networks that `recover` runs. They serve any matrix, so they load once."""

from functools import cache
from typing import Any

import torch

from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.pretrained import MOST_LAYERS


def shipped(posterior: str, problem: Problem) -> Any:
    on_grid = problem.structure.layout is not None
    # The exact layers compute in double precision whatever their corrections do.
    dtype = torch.float32 if posterior == "cholesky" else problem.scale.dtype
    return _load(posterior, on_grid, dtype, problem.scale.device)


@cache
def _load(posterior: str, on_grid: bool, dtype: torch.dtype, device: torch.device) -> UnfoldedSBL:
    with torch.inference_mode(False):
        A, grid = torch.ones(1, 1, dtype=dtype, device=device), 1 if on_grid else None
        return UnfoldedSBL.pretrained(A, MOST_LAYERS, posterior=posterior, grid=grid)
