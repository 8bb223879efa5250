"""Users' arrays as tensors, and the dtype rules that the whole package shares."""

import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from numbers import Complex, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

# A tensor, a NumPy array, a data frame, a SciPy sparse matrix or nested lists.
ArrayLike = Any

COMPLEX_OF = {torch.float32: torch.complex64, torch.float64: torch.complex128}
DTYPES = (*COMPLEX_OF, *COMPLEX_OF.values())  # those to compute in, the simplest first


def as_tensor(values: ArrayLike, name: str) -> Tensor:
    """`values` as a dense float or complex tensor of 32 or 64 bits, which may share its memory."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_as_array(values, name))
    if values.layout != torch.strided:
        values = values.to_dense()
    return values.to(dtype_of(precision_of(values.dtype), values.is_complex()))


def is_scipy_sparse(values: ArrayLike) -> bool:
    """Without loading `scipy.sparse`, which is slow: whoever has such a matrix has done so."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def _as_array(values: ArrayLike, name: str) -> np.ndarray:
    if has_masked_entries(values):
        raise ValueError(
            f"{name} has masked entries, and its mask cannot be honoured here; "
            "fill them or leave them out"
        )
    try:
        array = values.toarray() if is_scipy_sparse(values) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    if array.dtype.kind == "c":
        dtype = "complex64" if array.itemsize <= 8 else "complex128"
    else:
        dtype = "float32" if array.dtype.kind == "f" and array.itemsize <= 4 else "float64"
    # torch needs memory that is writeable and aligned, and that it can step through by entries.
    by_entries = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    usable = array.flags.writeable and array.flags.aligned and by_entries
    return array.astype(dtype, copy=not usable)


def has_masked_entries(values: ArrayLike) -> bool:
    """At any depth: NumPy drops the masks of arrays that it finds in a list."""
    if np.ma.is_masked(values):
        return True
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.ravel().tolist()
    if not isinstance(values, Sequence) or isinstance(values, str | memoryview):
        return False
    nested = any(issubclass(kind, Sequence | np.ndarray) for kind in set(map(type, values)))
    return nested and any(map(has_masked_entries, values))


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """A data frame with boolean or nullable columns arrives as Python objects. Text stays text."""
    kinds = set(map(type, array.flat))
    others = {kind for kind in kinds if not issubclass(kind, Complex | Decimal | np.bool_)}
    if others:
        place, value = next(entry for entry in np.ndenumerate(array) if type(entry[1]) in others)
        raise ValueError(
            f"{name} must hold numbers, but {name}{list(place)} is {value!r:.40}; "
            "fill or leave out what is missing, and convert text"
        )
    is_complex = any(issubclass(kind, Complex) and not issubclass(kind, Real) for kind in kinds)
    return array.astype(complex if is_complex else float)


def precision_of(*dtypes: torch.dtype) -> torch.dtype:
    """The real dtype to compute in: float64 if any of `dtypes` has 64-bit floats, else float32."""
    double = any(dtype in (torch.float64, torch.complex128) for dtype in dtypes)
    return torch.float64 if double else torch.float32


def dtype_of(precision: torch.dtype, is_complex: bool) -> torch.dtype:
    return COMPLEX_OF[precision] if is_complex else precision


def in_double(tensor: Tensor) -> Tensor:
    """`tensor` in double precision: on its device, or on the CPU if that has none, as MPS."""
    try:
        tensor.new_zeros(1, dtype=torch.float64)
    except (TypeError, RuntimeError):
        tensor = tensor.cpu()
    return tensor.to(dtype_of(torch.float64, tensor.is_complex()))


def keeping_field(cast: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A `Module._apply` cast under which complex stays complex, and nothing drops below 32 bits."""

    def convert(tensor: Tensor) -> Tensor:
        target = cast(tensor.new_empty(0, dtype=precision_of(tensor.dtype)))
        if target.dtype == tensor.dtype:
            return cast(tensor)
        return tensor.to(target.device, dtype_of(precision_of(target.dtype), tensor.is_complex()))

    return convert


def require_finite(values: Tensor, name: str) -> None:
    if values.detach().sum().isfinite():  # one pass, where `isfinite` takes four
        return
    bad = ~values.detach().isfinite()
    if bad.any():
        first = [int(i) for i in np.unravel_index(int(bad.byte().argmax()), bad.shape)]
        raise ValueError(f"{name} must be finite, but {name}{first} is {values[*first].item()}")


def is_concrete(values: Tensor) -> bool:
    """Whether Python may look at the numbers: not so while compiling, tracing or under vmap."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or values.is_meta
    )


def is_plain(values: Tensor) -> bool:
    """Whether they are on a CPU, and nothing follows them: no gradient, tracer or subclass."""
    if torch.is_grad_enabled() or type(values) is not Tensor or not is_concrete(values):
        return False
    return values.is_cpu and values.numel() > 0 and forward_ad.unpack_dual(values).tangent is None


def abs2(values: Tensor) -> Tensor:
    """|values|², with a gradient at zero."""
    return (values * values.conj()).real if values.is_complex() else values * values


def inner_products(few: Tensor, many: Tensor) -> Tensor:
    """`few @ many.mH`, without the copy of `many` that torch would make."""
    return (few.conj().resolve_conj() @ many.mT).conj().resolve_conj()


def safe_norm(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The 2-norm over `dim`, in any units without overflow, and 1 where all values are zero."""
    given = values.detach()  # a complex modulus would take several times as long
    sizes = given.real.abs().maximum(given.imag.abs()) if given.is_complex() else given.abs()
    peak = sizes.amax(dim, keepdim=True)
    empty = peak == 0
    peak = peak + empty
    return peak * (abs2(values * (1 / peak)).sum(dim, keepdim=True) + empty).sqrt()
