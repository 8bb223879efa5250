"""Problems made on the fly from seeds."""

from unfolded_sbl.synthetic.matrices import FAMILIES, make_matrix
from unfolded_sbl.synthetic.mix import draw_mix
from unfolded_sbl.synthetic.signals import SIGNALS, Samples, make_signals, measure, random_stream

__all__ = [
    "FAMILIES",
    "SIGNALS",
    "Samples",
    "draw_mix",
    "make_matrix",
    "make_signals",
    "measure",
    "random_stream",
]
