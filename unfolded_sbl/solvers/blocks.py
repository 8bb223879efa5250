"""A second opinion where `A` falls apart into blocks, as when whole lines of k-space are measured.

Message passing gives all entries one τq. In a block that is louder or fuller than the rest it then
takes aliases for entries. They fit y exactly, so the answer passes every check.
"""

from unfolded_sbl.gate.batch import Batch, overwritten, rows_of
from unfolded_sbl.iteration.coherence import falls_apart
from unfolded_sbl.iteration.elementwise import summed
from unfolded_sbl.iteration.problem import energy
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import matrix_free

REFUTING = 2  # times the sum of two answers' variances, which bounds their squared distance


def reconsidered(tile: Batch, result: Result, progress: bool) -> Result:
    """`result`, with conjugate gradients' answer wherever that refutes message passing's."""
    wanted = (result.stage == Stage.MESSAGE_PASSING).flatten()
    if wanted.any():
        wanted &= falls_apart(tile.operator.transform(tile.y.real.dtype, True), tile.y.dtype)
    if len(rows := wanted.nonzero()[:, 0]) == 0:
        return result
    first, again = rows_of(result, rows), matrix_free.solve(tile.select(rows), progress)
    claimed = summed(first.variance) + summed(again.variance)
    better = (energy(again.x - first.x) > REFUTING * claimed) & (again.status == Status.CONVERGED)
    return overwritten(result, rows, again, better.flatten())
