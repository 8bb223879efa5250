"""Users' files: arrays in from NumPy, MATLAB, PyTorch, Excel and text, and results out."""

from unfolded_sbl.io.read import Layout, read_array, read_matrix, read_samples, split_spec
from unfolded_sbl.io.write import WRITERS, atomic_path, check_output, write_arrays

__all__ = [
    "WRITERS",
    "Layout",
    "atomic_path",
    "check_output",
    "read_array",
    "read_matrix",
    "read_samples",
    "split_spec",
    "write_arrays",
]
