"""What the machine allows: how much memory, and products in full precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import torch

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")
# Bytes that fit wherever torch could be imported, so that small problems read no files.
ALWAYS_FITS = 2**24


def require_memory(shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a dense matrix whose copies and SVD workspace would not fit in memory."""
    needed = itemsize * (5 * shape[0] * shape[1] + 5 * min(shape) ** 2)
    if needed > ALWAYS_FITS and needed > (limit := memory_limit()):
        raise ValueError(
            f"a dense {shape[0]}×{shape[1]} matrix needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit / 1e9:,.1f} GB; give recover a sparse matrix or an "
            "operator, such as operators.Function, Convolution, PartialFourier or Kronecker"
        )


def memory_limit() -> int:
    """The bytes that this process may take: the least of the machine, `ulimit` and a container."""
    return min(psutil.virtual_memory().total, *_ulimits(), *_cgroup_limits(), 2**63)


def _ulimits() -> Iterator[int]:
    """What `ulimit -v` and `-d` leave. Libraries count against them, and torch's are large."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # the systems that enforce them
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - taken, 0)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group, in version 1 or 2, and of those above it."""
    try:
        entries = [line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if not controllers:
            root, name = CGROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = CGROUP_ROOT / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((root / folder / name).read_text())


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and no TF32 or bfloat16 inside float32 products.

    With 10 bits or fewer, the rows of Φ are not orthogonal, and every later call would inherit it.
    """
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    products = getattr(backend, "matmul", None)
    with without_autocast(device), ExitStack() as restore:
        if products is not None and hasattr(products, "fp32_precision"):
            if products.fp32_precision in ("tf32", "bf16"):
                restore.callback(setattr, products, "fp32_precision", products.fp32_precision)
                products.fp32_precision = "ieee"
        elif (setting := torch.get_float32_matmul_precision()) != "highest":  # before torch 2.9
            restore.callback(torch.set_float32_matmul_precision, setting)
            torch.set_float32_matmul_precision("highest")
        yield
