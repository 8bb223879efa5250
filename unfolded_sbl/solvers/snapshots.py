"""Joint snapshots whose noise is correlated in time are worth fewer independent ones."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, Solver, assemble
from unfolded_sbl.tensors import abs2, safe_norm

# White noise on M sensors looks 1 + 1/M times as redundant as it is, so less than this is chance.
REDUNDANT = 1.5


def discounted(batch: Batch, solver: Solver) -> Fields:
    """`solver(batch)`, again with less evidence for the samples whose residual is correlated."""
    fields, (B, L, _) = solver(batch), batch.y.shape
    if L == 1 or B == 0:
        return fields
    redundancy = _redundancy(batch.y - batch.operator(fields["x"]))
    # In half octaves, so that a batch has few distinct counts.
    counts = (L / ((2 * redundancy.log2()).round() / 2).exp2()).long().clamp(min=1)
    counts = counts.where(redundancy > REDUNDANT, L)
    if (counts == L).all():
        return fields

    def answers() -> Iterator[tuple[Tensor | slice, Fields]]:
        yield slice(None), fields
        for count in counts[counts < L].unique().tolist():
            rows = (counts == count).nonzero()[:, 0]
            yield rows, solver(batch.select(rows)._replace(snapshots=count))

    return assemble(B, answers())


def _redundancy(noise: Tensor) -> Tensor:
    """By how much correlation raises the variance of a mean square over axis 1, `(B,)`.

    That is the sum of the squared autocorrelation (Bartlett), here by Parseval's theorem.
    """
    noise = noise * (1 / safe_norm(noise, (1, 2)))
    spectrum = abs2(torch.fft.fft(noise, 2 * noise.shape[1], 1)).sum(-1)
    return (spectrum.square().mean(-1) / spectrum.mean(-1).square()).nan_to_num(1)
