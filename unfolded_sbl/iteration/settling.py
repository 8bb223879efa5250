"""When further layers of a pretrained network would change nothing that matters for a sample."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from unfolded_sbl.iteration.problem import State, energy

EARLIEST = 8  # the network was trained to give its best estimate from this layer on
# The last step's energy over the error that is claimed, times the layers so far: a slow run has
# more such steps to come. They count as at least FEWEST, so that `checks.SETTLED` holds.
STILL, FEWEST = 0.1, 11
STEADY = 0.1  # the relative change of τq
# Above this expected NMSE a run can rest for some layers, and then find more entries.
CONFIDENT = 1e-2


class Headway(NamedTuple):
    """What one layer did, in tensors or arrays with a number for each sample."""

    layers: int  # that have run
    change: Any  # ‖x − previous x‖² / ‖x‖²
    expected_nmse: Any
    tau_q_ratio: Any  # to the previous τq
    noise_variance: Any

    @classmethod
    def of(cls, layers: int, previous: State, state: State) -> Self:
        expected = state.variance.sum(-1, keepdim=True) / energy(state.x)
        ratio = state.tau_q / previous.tau_q
        return cls(layers, state.change, expected, ratio, state.noise_variance)


# Gives a mask of the samples that need no more layers. It is asked from `EARLIEST` on.
StopRule = Callable[[Headway], Any]


def has_settled(now: Headway) -> Any:
    """Without noise the error falls as fast as the steps do, so such a sample goes on."""
    still = now.change * max(now.layers, FEWEST) <= STILL * now.expected_nmse
    steady = abs(now.tau_q_ratio - 1) <= STEADY
    return still & steady & (now.expected_nmse <= CONFIDENT)
