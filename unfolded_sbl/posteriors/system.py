"""A problem with Φ written out, for the solvers that work on a few columns at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import Problem, energy
from unfolded_sbl.operators.dense import DenseTransform, dense_product
from unfolded_sbl.tensors import abs2, dtype_of, in_double, inner_products, is_concrete, is_plain

GRAM_ENTRIES = 2**25  # the most of ΦᴴΦ that is kept; only the rows in use take memory
WHOLE_VECTORS = 16  # rows; products are a fifth slower on a few rows less


class System(NamedTuple):
    """In double precision, since a covariance has the square of Φ's condition number."""

    atoms: Tensor  # Φᵀ, (1, N, K), or (count, N, K) with a matrix for each sample
    owners: Tensor  # (B,): each sample's matrix
    energies: Tensor  # of the columns, (1 or B, 1, N)
    r: Tensor  # (B, L, K)
    outside: Tensor  # (B, 1, 1)
    rows: int  # M
    kept: tuple[Tensor, Tensor] | None  # rows of the Gram matrices, and which of them are there
    adjoint: Tensor  # conj(Φ) as one lasting object, for `dense_product`

    @classmethod
    def of(cls, problem: Problem) -> "System":
        Phi, r = problem.transform, in_double(problem.r)
        if isinstance(Phi, DenseTransform):
            written_out = Phi.Phi
        else:
            identity = torch.eye(r.shape[-1], dtype=problem.r.dtype, device=problem.r.device)
            written_out = Phi.adjoint(identity).conj()
        atoms = in_double(written_out).to(r.dtype).mT.resolve_conj().contiguous()
        atoms = atoms.reshape(-1, *atoms.shape[-2:])
        return cls._on(atoms, r, in_double(problem.outside), Phi.shape[0])

    @classmethod
    def _on(cls, atoms: Tensor, r: Tensor, outside: Tensor, rows: int) -> "System":
        (count, N, _), kept = atoms.shape, None
        if count * N * N <= GRAM_ENTRIES and is_concrete(atoms):
            kept = atoms.new_empty(count * N, N), atoms.new_zeros(count * N, dtype=torch.bool)
        owners = torch.arange(len(r), device=r.device) % count
        energies = abs2(atoms.detach()).sum(-1)[:, None]
        return cls(atoms, owners, energies, r, outside, rows, kept, atoms.flatten(0, 1).mH)

    def select(self, samples: Tensor) -> "System":
        return self._replace(
            owners=self.owners[samples],
            energies=self.energies if len(self.atoms) == 1 else self.energies[samples],
            r=self.r[samples],
            outside=self.outside[samples],
        )

    def narrowed(self, entries: Tensor) -> "System":
        """With only each sample's `entries (B, n)`."""
        return self._on(self.columns(entries), self.r, self.outside, self.rows)

    def without_faint_rows(self, faint: float) -> "System":
        """Without those below `faint` times the typical eigenvalue."""
        spectrum = abs2(self.atoms).sum(1)
        typical = (spectrum.sum(-1, keepdim=True) - spectrum.amax(-1, keepdim=True)) / self.rows
        count = int(((spectrum >= faint * typical).any(0) | (len(self.atoms) > 1)).sum())
        kept = spectrum[0].argsort(descending=True).argsort() < count + -count % WHOLE_VECTORS
        atoms, r = (part[..., kept].contiguous() for part in (self.atoms, self.r))
        return self._on(atoms, r, self.outside + energy(self.r[..., ~kept]), self.rows)

    def in_single_precision(self) -> "System":
        single = dtype_of(torch.float32, self.r.is_complex())
        return self._on(self.atoms.to(single), self.r.to(single), self.outside, self.rows)

    def columns(self, entries: Tensor) -> Tensor:
        """The columns of Φ at `entries (B, n)`, as rows: `(B, n, K)`."""
        return _rows_at(self.atoms.flatten(0, 1), self._places(entries))

    def scaled_columns(self, entries: Tensor, factors: Tensor) -> Tensor:
        """Those times real `factors (B, n, 1)`."""
        columns = self.columns(entries)
        if not (is_plain(columns) and is_plain(factors)):
            return columns * factors
        return columns.view(columns.real.dtype).mul_(factors).view(columns.dtype)

    def correlate(self, rows: Tensor) -> Tensor:
        """Φᴴ times each of `rows (B, n, K)`."""
        if len(self.atoms) == 1 and is_plain(rows):
            return dense_product(rows, self.adjoint)
        atoms = self.atoms[0] if len(self.atoms) == 1 else self.atoms[self.owners]
        return inner_products(rows, atoms)

    def gram(self, entries: Tensor) -> Tensor:
        """`correlate(columns(entries))`, without gradients."""
        if self.kept is None:
            return self.correlate(self.columns(entries))
        (rows, present), places = self.kept, self._places(entries)
        if not (there := present[places]).all():
            if len(self.atoms) == 1:
                new = places[~there].unique()
                rows.index_copy_(0, new, self.correlate(self.atoms[0, new]))
                present[new] = True
            else:  # all at once, which is no slower than a few rows of each
                torch.matmul(self.atoms, self.atoms.mH, out=rows.unflatten(0, self.atoms.shape[:2]))
                present[:] = True
        return _rows_at(rows, places)

    def _places(self, entries: Tensor) -> Tensor:
        count, N, _ = self.atoms.shape
        return entries if count == 1 else entries + N * self.owners[:, None]


def _rows_at(rows: Tensor, places: Tensor) -> Tensor:
    return rows.index_select(0, places.flatten()).view(*places.shape, rows.shape[-1])
