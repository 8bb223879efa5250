"""`find_sources`: its input, its three stages, and the way back to the user's units."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.solvers.recover import recover
from unfolded_sbl.sources.atoms import Atoms
from unfolded_sbl.sources.fit import EPS, Snapshots
from unfolded_sbl.sources.search import bring_home, merge_neighbours, search
from unfolded_sbl.tensors import ArrayLike, abs2, as_tensor, require_finite, safe_norm

ROUNDINGS = 4  # errors of this many roundings are taken for noise, not for further sources


class Sources(NamedTuple):
    """K sources, the strongest in `y` first: tensors, or NumPy arrays if `y` was not a tensor.

    Examples:
        >>> def decay(rates):
        ...     return torch.exp(-torch.arange(20.0)[:, None] * rates)
        >>> y = 5 * np.exp(-0.23 * np.arange(20))
        >>> position, amplitude, deviation = usbl.find_sources(decay, np.linspace(0, 1, 11), y)
        >>> position.round(2), amplitude.round(2)
        (array([0.23]), array([5.]))
    """

    position: ArrayLike  # (K,) or (K, D), like the candidates
    amplitude: ArrayLike  # (K,), or (L, K) if joint: y ≈ amplitude @ atom(position).T
    position_deviation: ArrayLike  # the standard deviation of each coordinate


def find_sources(
    atom: Callable[[Tensor], Tensor],
    candidates: ArrayLike,
    y: ArrayLike,
    joint: bool = False,
    max_sources: int | None = None,
) -> Any:
    """The sources in `y = Σ amplitude·atom(position) + white noise`, at any real positions.

    `recover` on the candidates gives a start. Gauss-Newton steps refine the positions, and sources
    are dropped and added for as long as the evidence rises. The answer has no gradient.

    Args:
        atom: From positions `(K,)` or `(K, D)` to columns `(M, K)`, in torch, for any K.
        candidates: Positions `(N,)` or `(N, D)` that cover the region, two or more to a beam.
        y: Measurements `(..., M)`.
        joint: `y` is `(..., L, M)`, and the L snapshots share their positions.
        max_sources: Find at most this many.

    Returns:
        `Sources` for one sample. For a batch, a list of them, nested like the batch.

    Examples:
        >>> def pulse(centres):
        ...     return torch.exp(-((torch.arange(20.0)[:, None] - centres) ** 2) / 4)
        >>> y = pulse(torch.tensor([6.3, 8.1])).numpy() @ [2, 1]
        >>> usbl.find_sources(pulse, np.arange(20), y).position.round(2)
        array([6.3, 8.1])
    """
    numpy, y = not isinstance(y, Tensor), as_tensor(y, "y").detach()
    _check(y, joint, max_sources)
    batch_shape = y.shape[: -1 - bool(joint)]
    # Inference mode would switch the derivatives off.
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(y.device.type, enabled=False):
        atoms = Atoms(atom, candidates, y)
        samples = y.reshape(-1, y.shape[-2] if joint else 1, y.shape[-1])
        found = _find(atoms, samples.to(atoms.grid), max_sources) if len(samples) else []

    def restore(sources: Sources) -> Sources:
        position, amplitude, deviation = sources
        shape = (len(position), *atoms.position_shape)
        fields = position.view(shape), amplitude if joint else amplitude[0], deviation.view(shape)
        return Sources(*(field.numpy(force=True) if numpy else field for field in fields))

    return _nest([restore(sources) for sources in found], batch_shape)


def _find(atoms: Atoms, y: Tensor, max_sources: int | None) -> list[Sources]:
    _, L, M = y.shape
    scales = safe_norm(y, (1, 2)) / (L * M) ** 0.5
    y = y / scales
    # Positions depend on the snapshots through their covariance alone, which M rows can hold.
    reduced = torch.linalg.qr(y, mode="r").R if L > M else y
    # A doubtful start does no harm, and torch's first forward derivative warns of its own insides.
    with warnings.catch_warnings(action="ignore"):
        on_grid = recover(atoms.grid, reduced, joint=True)
        least_noise = max((ROUNDINGS * atoms.rounding()) ** 2, EPS)
    powers, noises = abs2(on_grid.x).mean(1), on_grid.noise_variance[:, 0]

    found = []
    for b, scale in enumerate(scales):
        data = Snapshots(atoms, reduced[b].T, L, least_noise)
        most = min(data.most_sources(), M if max_sources is None else max_sources)
        most = most if y[b].any() else 0
        fit = search(data, merge_neighbours(atoms, powers[b], float(noises[b]), most), most)
        if not len(fit.positions):
            found.append(Sources(fit.positions, y[b, :, :0], fit.positions))
            continue
        deviation = data.deviation(fit.positions)
        positions = bring_home(data, fit.positions, deviation)
        A, norms = atoms.columns(positions)
        X = Snapshots(atoms, y[b].T, L, least_noise).amplitudes(A).X
        order = abs2(X).sum(1).argsort(descending=True)
        amplitude = X.T * (scale / norms)
        found.append(Sources(positions[order], amplitude[:, order], deviation[order]))
    return found


def _check(y: Tensor, joint: bool, max_sources: int | None) -> None:
    axes = 1 + bool(joint)
    if y.ndim < axes or 0 in y.shape[-axes:]:
        expected = "(..., L, M) with joint=True" if joint else "(..., M)"
        raise ValueError(f"y has shape {tuple(y.shape)}, but must be {expected}, and not empty")
    require_finite(y, "y")
    is_count = isinstance(max_sources, Integral) and not isinstance(max_sources, bool)
    if max_sources is not None and not (is_count and max_sources >= 1):
        raise ValueError(f"max_sources must be a whole number from 1, or None, not {max_sources!r}")


def _nest(items: list[Sources], shape: tuple[int, ...]) -> Any:
    if not shape:
        return items[0]
    size = len(items) // max(shape[0], 1)
    return [_nest(items[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])]
