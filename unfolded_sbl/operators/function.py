"""An operator from the user's own forward and adjoint functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.operators.matrix_free import Map, MatrixFree, linear, on_both_parts, probes
from unfolded_sbl.operators.platform import full_precision, without_autocast
from unfolded_sbl.tensors import DTYPES, as_tensor, dtype_of, precision_of, safe_norm

# Of ⟨Ax, y⟩ and ⟨x, Aᴴy⟩, relatively. Single precision is 100 times closer; a slip is far off.
ADJOINT_TOLERANCE = 1e-3
# Vectors in the dot-product test. With one, a wrong adjoint could agree by chance.
TRIALS = 3


class Function(MatrixFree):
    """`A` of shape `(M, N)` as two torch functions on the last axis.

    `forward` maps `(batch, N)` to `(batch, M)`, and `adjoint` is its conjugate transpose. They
    are tried at once, to find their dtype and to check that they are adjoint. Gradients reach
    the tensors that they use, and a module's parameters become the operator's.

    Examples:
        >>> forward, adjoint = (lambda x: x[..., :2]), (lambda y: torch.cat([y, 0 * y], -1))
        >>> usbl.operators.Function(forward, adjoint, (2, 4))(torch.arange(4.0))
        tensor([0., 1.])
    """

    def __init__(
        self,
        forward: Map,
        adjoint: Map | None = None,
        shape: Sequence[int] = (),
        *,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(forward):
            raise ValueError(f"forward must be a function, but is {forward!r}")
        if not callable(adjoint):
            raise ValueError(
                f"the adjoint is missing: Function(forward, adjoint, shape) was given {adjoint!r} "
                "for it, and needs a function that maps y to Aᴴy"
            )
        sides = np.asarray(shape)
        if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
            raise ValueError(
                f"shape must be (M, N), the lengths of y and of x when flattened, but is {shape!r}"
            )
        M, N = sides.tolist()
        place = torch.empty(0, device=device).device
        with torch.inference_mode(False), torch.enable_grad(), full_precision(place):
            outputs = _try_dtypes(forward, adjoint, (M, N), place)
        first = next(iter(outputs.values()))
        super().__init__((M, N), first.dtype, place)
        self.forward_map, self.adjoint_map = forward, adjoint
        self.accepted = [dtype for dtype in outputs if dtype.is_complex == first.is_complex()]
        # Whatever the functions refer to may change, and may be learned.
        self.followed = True
        self.values.requires_grad_(first.requires_grad)
        with torch.no_grad(), full_precision(place):
            _require_adjoint(self)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return self._call(self.forward_map, x, self.shape[0])

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return self._call(self.adjoint_map, y, self.shape[1])

    def _call(self, function: Map, given: Tensor, size: int) -> Tensor:
        """The function sees one batch axis, and a dtype that it is known to take."""
        if given.is_complex() and not self.dtype.is_complex:
            return on_both_parts(lambda parts: self._call(function, parts, size), given)
        dtype = dtype_of(precision_of(given.dtype), self.dtype.is_complex)
        if given.numel() == 0:
            return given.new_zeros(*given.shape[:-1], size, dtype=dtype)
        rows = given.reshape(-1, given.shape[-1]).resolve_conj()
        # A copy, since the function may write into its argument, or hand it back.
        rows = rows.to(dtype if dtype in self.accepted else self.accepted[0], copy=True)
        with without_autocast(given.device):
            return function(rows).to(dtype).reshape(*given.shape[:-1], size)


def from_linear_operator(A: Any) -> Function:
    """SciPy's or pylops's `LinearOperator`. Its products stay in NumPy, on the CPU."""
    dtype = as_tensor(np.zeros(0, A.dtype or float), "A").numpy().dtype
    try:
        A.rmatvec(np.zeros(A.shape[0], dtype))
    except (AttributeError, NotImplementedError) as error:
        raise ValueError(
            "the adjoint is missing: give the LinearOperator an rmatvec that maps y to Aᴴy"
        ) from error
    forward, adjoint = (partial(_row_by_row, each, dtype) for each in (A.matvec, A.rmatvec))
    return Function(partial(linear, forward, adjoint), partial(linear, adjoint, forward), A.shape)


def _row_by_row(product: Callable[[np.ndarray], Any], dtype: np.dtype, rows: Tensor) -> Tensor:
    """Not by `matmat`, which would hand columns `(N, 1)` to a `matvec` written for vectors."""
    array = rows.numpy(force=True)
    array = array.astype(np.result_type(array, dtype), copy=False)
    # Each is copied at once, since a product may reuse its buffer.
    products = [np.array(product(row)).ravel() for row in array.reshape(-1, array.shape[-1])]
    return as_tensor(np.stack(products), "A x").to(rows.device).reshape(*rows.shape[:-1], -1)


def _try_dtypes(
    forward: Map, adjoint: Map, shape: tuple[int, int], device: torch.device
) -> dict[torch.dtype, Tensor]:
    """`forward`'s output for each dtype that both functions take, the simplest first."""
    M, N = shape
    outputs: dict[torch.dtype, Tensor] = {}
    failure = None
    for dtype in DTYPES:
        if dtype.is_complex and outputs and not any(y.is_complex() for y in outputs.values()):
            break
        try:
            y, x = (f(probes(2, n, dtype, device)) for f, n in ((forward, N), (adjoint, M)))
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            failure = failure or error
            continue
        for name, output, size in (("forward", y, M), ("adjoint", x, N)):
            if not isinstance(output, Tensor) or output.shape != (2, size):
                raise ValueError(
                    f"for two rows, {name} must give a tensor of shape {(2, size)}, but gave a "
                    f"{type(output).__name__} of shape {tuple(getattr(output, 'shape', ()))}; "
                    f"A is {M}×{N}, and acts on the last axis, with images flattened"
                )
        is_complex = dtype.is_complex or x.is_complex() or y.is_complex()
        outputs[dtype] = y.to(dtype_of(precision_of(dtype, y.dtype), is_complex))
    if not any(dtype.is_complex == y.is_complex() for dtype, y in outputs.items()):
        raise ValueError(
            f"forward must take a tensor of shape (batch, {N}) and adjoint one of (batch, {M}), "
            f"complex if A is, but on {device} they failed: {failure}"
        ) from failure
    return outputs


def _require_adjoint(A: Function) -> None:
    """The dot-product test: ⟨Ax, y⟩ = ⟨x, Aᴴy⟩, with each row on its own."""
    M, N = A.shape
    x, y = probes(TRIALS, N, A.dtype, A.device), probes(TRIALS, M, A.dtype, A.device, seed=1)
    Ax, back = A(x), A.adjoint(y)
    if not (Ax.isfinite().all() and back.isfinite().all()):
        raise ValueError("A must be finite, but its forward or its adjoint gave NaN or infinity")
    if not Ax.any():
        raise ValueError("A is all zero, so y says nothing about x")
    size = safe_norm(Ax, (0, 1))[0, 0]
    if ((A(x[-1]) - Ax[-1]) / size).norm() > ADJOINT_TOLERANCE:
        raise ValueError(
            "forward gives another answer for a row alone than in a batch; it must act on the "
            "last axis only, and be the same on every call"
        )
    # With random signs in y, ⟨Ax, y⟩ is about as large as ‖Ax‖.
    left, right = torch.linalg.vecdot(Ax / size, y), torch.linalg.vecdot(x, back / size)
    if (left - right).norm() <= ADJOINT_TOLERANCE:
        return
    ratio = complex(torch.vdot(left, right) / torch.vdot(left, left))
    if (ratio * left - right).norm() <= ADJOINT_TOLERANCE * abs(ratio):
        factor = ratio.real if abs(ratio.imag) <= ADJOINT_TOLERANCE * abs(ratio) else ratio
        advice = f'it is {factor:.4g} times the true one; give FFTs norm="ortho"'
    elif (left - right).real.norm() <= ADJOINT_TOLERANCE:
        advice = "only the real parts agree; keep the imaginary part in both, and pass real=True"
    else:
        advice = "it must be the conjugate transpose of a linear forward, not its inverse"
    raise ValueError(
        f"the adjoint fails the dot-product test: ⟨Ax, y⟩ is {(left[0] * size).item():.4g} but "
        f"⟨x, Aᴴy⟩ is {(right[0] * size).item():.4g}; {advice}"
    )
