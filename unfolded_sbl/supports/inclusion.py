"""The chance that each entry is non-zero, for a network of exact layers."""

import torch
from torch import Tensor

from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.result import Result, Status
from unfolded_sbl.supports.evidence import Model
from unfolded_sbl.supports.search import is_searchable, search


def inclusion(state: ExactState, result: Result) -> Tensor:
    """`result.probability`, weighed again over the supports around the layers' own.

    The layers judge each entry alone, so they are too sure of one that has a near twin.
    """
    problem, probability = state.problem, result.probability
    guess = probability[:, 0] > 0.5
    # Where x is not sparse, no support is true.
    sparse = guess.sum(-1) <= min(problem.transform.shape) // 2
    rows = (sparse & (result.status != Status.DIVERGED).flatten()).nonzero()[:, 0]
    if not (len(rows) and is_searchable(problem.structure, problem.snapshots)):
        return probability
    model = Model.of(problem, state.system, torch.finfo(probability.dtype).eps, None)
    device = model.floor.device  # the CPU, if the user's has no float64
    belief = search(model.select(rows.to(device)), [guess[rows].to(device)])
    weighed = belief.mean.probability.to(probability.dtype).to(probability.device)
    return probability.index_put((rows,), weighed)
