"""A problem with Φ written out, for the solvers that work on a few columns at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.problem import Problem
from unfolded_sbl.tensors import abs2, in_double, is_concrete

GRAM_ENTRIES = 2**25  # the largest ΦᴴΦ whose rows are kept; only those in use take memory


class System(NamedTuple):
    """In double precision, since a covariance has the square of Φ's condition number."""

    atoms: Tensor  # Φᵀ, (1, N, K), or (B, N, K) with a matrix for each sample
    energies: Tensor  # of the columns, (1 or B, 1, N)
    r: Tensor  # (B, L, K)
    outside: Tensor  # (B, 1, 1)
    rows: int  # M
    kept: tuple[Tensor, Tensor] | None  # rows of the Gram matrix, and which of them are there

    @classmethod
    def of(cls, problem: Problem) -> "System":
        Phi, r = problem.transform, in_double(problem.r)
        if isinstance(Phi, DenseTransform):
            written_out = Phi.Phi
        else:
            identity = torch.eye(r.shape[-1], dtype=problem.r.dtype, device=problem.r.device)
            written_out = Phi.adjoint(identity).conj()
        atoms = in_double(written_out).to(r.dtype).mT.resolve_conj().contiguous()
        atoms, N, kept = atoms.reshape(-1, *atoms.shape[-2:]), Phi.shape[1], None
        if len(atoms) == 1 and N * N <= GRAM_ENTRIES and is_concrete(atoms):
            kept = atoms.new_empty(N, N), atoms.new_zeros(N, dtype=torch.bool)
        energies = abs2(atoms.detach()).sum(-1)[:, None]
        return cls(atoms, energies, r, in_double(problem.outside), Phi.shape[0], kept)

    def select(self, samples: Tensor | slice) -> "System":
        own = slice(None) if len(self.atoms) == 1 else samples
        return self._replace(
            atoms=self.atoms[own],
            energies=self.energies[own],
            r=self.r[samples],
            outside=self.outside[samples],
        )

    def columns(self, entries: Tensor) -> Tensor:
        """The columns of Φ at `entries (B, n)`, as rows: `(B, n, K)`."""
        count, N, K = self.atoms.shape
        places = entries + N * torch.arange(count, device=entries.device)[:, None]
        return self.atoms.flatten(0, 1).index_select(0, places.flatten()).view(*entries.shape, K)

    def correlate(self, rows: Tensor) -> Tensor:
        """Φᴴ times each of `rows (B, n, K)`."""
        return (rows.conj().resolve_conj() @ self.atoms.squeeze(0).mT).conj().resolve_conj()

    def gram(self, entries: Tensor) -> Tensor:
        """`correlate(columns(entries))`, without gradients."""
        if self.kept is None:
            return self.correlate(self.columns(entries))
        rows, present = self.kept
        wanted = entries.flatten()
        if len(new := wanted[~present[wanted]].unique()):
            rows[new], present[new] = self.correlate(self.columns(new[None]))[0], True
        return rows.index_select(0, wanted).view(*entries.shape, -1)
