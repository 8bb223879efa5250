"""What the user knows about x, beyond that it is sparse."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.examples import Examples
from unfolded_sbl.operators import Layout
from unfolded_sbl.tensors import ArrayLike


class Structure(NamedTuple):
    """The prior steps read this. With its defaults, every entry stands alone and has any sign."""

    groups: Tensor | None = None  # (N,): each entry's group, numbered from 0
    positive: bool = False
    layout: Layout | None = None  # where the entries lie, if neighbours may be alike
    examples: Examples | None = None  # what the signals that a network was trained on share

    @classmethod
    def of(
        cls,
        N: int,
        *,
        grid: int | Sequence[int] | Layout | None = None,
        groups: int | Sequence[int] | ArrayLike = None,
        positive: bool = False,
    ) -> "Structure":
        """Check the user's arguments against an x of N entries."""
        if isinstance(grid, dict) and grid.keys() == {*Layout._fields}:  # as `settings` writes it
            grid = Layout(tuple(map(tuple, grid["bands"])), tuple(grid["parents"]))
        layout = grid if grid is None or isinstance(grid, Layout) else Layout.of(grid)
        if layout is not None and layout.size != N:
            raise ValueError(f"grid is {grid}, of {layout.size} entries, but A has {N} columns")
        labels = None if groups is None else _labels(groups, N, layout)
        return cls(labels, yes_or_no(positive, "positive"), layout)

    def settings(self) -> dict[str, Any]:
        """The arguments of `of` that differ from their defaults, as JSON can hold them."""
        layout = self.layout
        given = {
            "grid": layout and (layout._asdict() if layout.bands[1:] else list(layout.bands[0])),
            "groups": None if self.groups is None else self.groups.tolist(),
            "positive": self.positive,
        }
        return {name: value for name, value in given.items() if value}

    def require_size(self, N: int) -> None:
        if self.examples is not None and len(self.examples.power) != N:
            raise ValueError(
                f"these weights were trained on signals of {len(self.examples.power)} entries, and "
                f"serve no other size, but A has {N} columns; train again on signals of that size"
            )
        own = len(self.groups) if self.groups is not None else self.layout and self.layout.size
        if own not in (None, N):
            raise ValueError(f"the network's grid or groups are for {own} entries, but A has {N}")

    @property
    def is_plain(self) -> bool:
        return not (self.positive or self.tells_entries_apart)

    @property
    def tells_entries_apart(self) -> bool:
        return not (self.groups is None and self.layout is None and self.examples is None)

    @property
    def group_size(self) -> float:
        """Entries in a group, on average."""
        return 1 if self.groups is None else len(self.groups) / (int(self.groups.max()) + 1)

    @property
    def largest_group(self) -> int:
        return 1 if self.groups is None else int(self.groups.bincount().max())

    def members(self, device: torch.device) -> Tensor | int:
        """The size of each entry's group."""
        return 1 if self.groups is None else self.groups.bincount()[self.groups].to(device)

    def by_group_size(self, function: Callable[[float], Tensor]) -> Tensor:
        """`function(size)`, of shape `(B, 1, n)`, for each entry's group: `(B, 1 or N, n)`."""
        if self.groups is None:
            return function(1)
        # To the nearest half octave, so that a thousand sizes are a few calls.
        steps = (2 * self.groups.bincount().log2()).round()[self.groups]
        steps, places = steps.unique(return_inverse=True)
        values = torch.cat([function(2 ** (step / 2)) for step in steps.tolist()], 1)
        return values if len(steps) == 1 else values[:, places.to(values.device)]

    def pool(self, values: Tensor, entries: Tensor | None = None) -> Tensor:
        """Each value replaced by the mean over its group. `entries` says whose values they are."""
        if self.groups is None:
            return values
        groups = self.groups.to(values.device)
        labels = (groups if entries is None else groups[entries]).expand_as(values)
        sums = values.new_zeros(*values.shape[:-1], len(groups)).scatter_add(-1, labels, values)
        return sums.gather(-1, labels) / groups.bincount()[labels]

    def strongest(
        self, values: Tensor, count: Tensor | int, entries: Tensor | None = None
    ) -> Tensor:
        """A mask of the `count` entries, or groups, with the largest sums of `values (B, 1, n)`."""
        labels = torch.arange(values.shape[-1], device=values.device).expand_as(values)
        if self.groups is not None:
            labels = self.groups.to(values.device)[labels if entries is None else entries]
            values = values.new_zeros(len(values), 1, len(self.groups)).scatter_add(
                -1, labels, values
            )
        return values.argsort(descending=True).argsort().gather(-1, labels) < count


def yes_or_no(value: Any, name: str) -> bool:
    """`bool` would take the word "no" for a yes, and a list of entries for all of them."""
    if isinstance(value, bool):  # first, since torch.compile cannot follow NumPy
        return value
    if isinstance(value, str) or np.ndim(value) or value not in (None, False, True):
        raise ValueError(f"{name} must be True or False, for all of x, but is {value!r}")
    return bool(value)


def _labels(groups: ArrayLike, N: int, layout: Layout | None) -> Tensor:
    expected = f"groups must be one length, or a label for each of the {N} entries, like [0, 0, 1]"
    try:
        labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    except ValueError:
        raise ValueError(f"{expected}, but holds lists of different lengths") from None
    if layout is not None and layout.bands == (labels.shape,):
        labels = labels.ravel()
    if labels.ndim == 0:
        if labels.dtype.kind not in "iu" or labels < 1 or N % labels:
            raise ValueError(
                f"groups is {groups!r}, which does not cut {N} entries into equal runs; "
                f"give a length that divides {N}, or {N} labels"
            )
        return torch.arange(N) // int(labels)
    if labels.shape != (N,):
        raise ValueError(f"{expected}, but has shape {labels.shape}")
    with suppress(TypeError):  # None and pandas' NA cannot be compared
        if (labels == labels).all():
            return torch.from_numpy(np.unique(labels, return_inverse=True)[1])
    raise ValueError(f"{expected}, but some are missing, or are words among numbers")
