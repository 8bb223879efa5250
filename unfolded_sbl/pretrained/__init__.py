"""The weights that ship in this folder: which of them suit a matrix, and at what depth."""

from copy import deepcopy
from pathlib import Path

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections.controller import Controller
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.coherence import falls_apart, has_lone_side_lobes, is_coherent
from unfolded_sbl.iteration.loop import require_count
from unfolded_sbl.iteration.problem import energy, power
from unfolded_sbl.operators import Dense, Operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.operators.matrix_free import probes
from unfolded_sbl.operators.platform import without_autocast
from unfolded_sbl.posteriors.cholesky import is_affordable, work
from unfolded_sbl.posteriors.products import PARALLEL, Products, own_grid
from unfolded_sbl.tensors import is_concrete, precision_of

FOLDER = Path(__file__).parent
NEIGHBOURS = FOLDER / "neighbours.safetensors"  # one correction, which all the paper's layers share
MANY_TWINS = FOLDER / "cg_parallel.safetensors"
MOST_ENTRIES_FOR_TWINS = 2**19  # of x or y. Each then takes a few kB.
COLUMNS_TRIED = 5
PARALLEL_IN_NO_ORDER = 0.7  # with no neighbours to pool over, one twin gives all entries one τq
CROWDED = 4  # times fewer directions hold the energy than in a random matrix: a κ of hundreds
MOST_LAYERS = 32
UNEVEN = 3  # the largest column norm over the smallest; random matrices stay below it
MOST_WORK_IN_A_BASIS = 3e8  # min(M, N)²·max(M, N)


def is_large_for_a_basis(operator: Operator) -> bool:
    return work(operator.shape) > MOST_WORK_IN_A_BASIS


def is_best_left_unwritten(operator: Operator) -> bool:
    """Whether it is in a basis, and its fast products would answer long before a factorisation."""
    is_fast = not any(isinstance(part, Dense) for part in operator.modules())
    return operator.layout is not None and is_fast and is_large_for_a_basis(operator)


def suitable_posterior(operator: Operator) -> str:
    """The paper's, unless the columns are too alike for it and the exact one is affordable.

    A large operator gets conjugate gradients if it has no transform, falls apart into blocks or is
    in a basis. So does a small one in a basis if its columns are alike, or some are faint: the
    others would scale those up.
    """
    is_large = not is_affordable(operator.shape) or is_best_left_unwritten(operator)
    if is_large and not (operator.has_transform and operator.layout is None):
        return "cg"
    with torch.no_grad(), without_autocast(operator.device):
        Phi, dtype = operator.transform(precision_of(operator.dtype), True), operator.dtype
        in_blocks = bool(falls_apart(Phi, dtype).any())
        if is_large:
            return "cg" if in_blocks else "utamp"
        is_tied = in_blocks or is_coherent(Phi, dtype) or has_lone_side_lobes(Phi, dtype)
        norms = Phi.column_norms
        if operator.layout is not None and (is_tied or norms.max() > UNEVEN * norms.min()):
            return "cg"
        return "cholesky" if is_tied and not Phi.rank_one else "utamp"


def allows_many_twins(operator: Operator) -> bool:
    """In a basis, neighbours tell more than twins do."""
    return operator.layout is None and max(operator.shape) <= MOST_ENTRIES_FOR_TWINS


def needs_many_twins(operator: Operator, if_ill_conditioned: bool = False) -> bool:
    """Whether most of the columns that match a random y best are nearly parallel to another.

    On an ill-conditioned A one twin is not wrong, but up to 1.5 dB behind for clean data. That is
    worth seconds on a small one, and not minutes on a large one.
    """
    M, B = operator.shape[0], matrix_count(operator) or 1
    if not allows_many_twins(operator):
        return False
    y = probes(COLUMNS_TRIED, M, operator.dtype, operator.device).expand(B, -1, -1)
    with torch.no_grad(), without_autocast(operator.device):
        A = Products(Batch.of(operator, y, joint=True, finite=False))
        back = A.adjoint(y)
        cosines = A.highest_cosine(back.abs().argmax(-1, keepdim=True))
        parallel = cosines > (PARALLEL if A.layout else PARALLEL_IN_NO_ORDER)
        if if_ill_conditioned and is_affordable(operator.shape) and own_grid(operator) is None:
            parallel |= _crowding(A, back) > CROWDED
    return is_concrete(parallel) and bool(2 * parallel.sum() > parallel.numel())


def _crowding(A: Products, back: Tensor) -> Tensor:
    """How much more A amplifies `back`, a random Aᴴy, than a random matrix of its size would."""
    image = A.forward(back)
    rows = (power(image) > 0).sum(-1, keepdim=True)  # a mask may leave some empty
    return energy(image) / energy(back) / (1 + A.shape[1] / rows)


def require_depth(num_layers: int, posterior: str) -> None:
    if posterior == "cg":  # one layer, which may run any number of times
        require_count(num_layers, "num_layers")
    elif num_layers not in range(1, MOST_LAYERS + 1):
        raise ValueError(
            f"pretrained networks have 1 to {MOST_LAYERS} layers, such as 10, 16 or 32, "
            f"not {num_layers!r}"
        )


def set_depth(layers: nn.ModuleList, num_layers: int) -> None:
    """Cut the last layers off, or repeat the last one. Repeats share their controllers.

    Every layer was trained to give its best estimate, so the first ones are a network too.
    """
    del layers[int(num_layers) :]
    controllers = [part for part in layers.modules() if isinstance(part, Controller)]
    tied = {id(p): p for controller in controllers for p in controller.parameters()}
    while len(layers) < num_layers:
        layers.append(deepcopy(layers[-1], dict(tied)))
