"""The package loads only what is used."""

import os
import subprocess
import sys

import pytest

import unfolded_sbl as usbl


def loaded_by(script, *modules):
    report = f"\nimport sys; print('loaded:', *[m for m in {modules} if m in sys.modules])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script + report], env=environment)
    return output.decode().partition("loaded:")[2].split()


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_load_no_numerical_library(flag):
    script = f"""
from contextlib import suppress
from unfolded_sbl.cli import main
with suppress(SystemExit):
    main(["{flag}"])"""
    assert loaded_by(script, "argparse", "torch", "numpy") == ["argparse"]


def test_recover_loads_neither_file_readers_nor_training():
    script = """
import numpy as np, unfolded_sbl as usbl
rng = np.random.default_rng(0)
A = rng.normal(size=(150, 300))
usbl.recover(A, A[:, :10].sum(1) + 0.03 * rng.normal(size=150))"""
    heavy = ("scipy.sparse", "scipy.io", "h5py", "lightning", "matplotlib")
    assert loaded_by(script, "torch", *heavy) == ["torch"]


def test_names_and_submodules_are_attributes():
    assert set(usbl.__all__) <= set(dir(usbl))
    assert all(getattr(usbl, name) for name in usbl.__all__)
    assert usbl.__getattr__("weights").Weights
    assert not hasattr(usbl, "nothing") and not hasattr(usbl, "no.thing")
