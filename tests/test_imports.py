"""The package loads only what is used, and its imports point one way."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import unfolded_sbl as usbl
from unfolded_sbl.moved import MOVED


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


@pytest.mark.parametrize("path", MOVED)
def test_a_moved_module_answers_to_its_old_path(path):
    assert import_module(path) is import_module(f"unfolded_sbl.{MOVED[path]}")


def test_imports_point_upwards_in_the_manuals_table():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    cells = " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    order = re.findall(r"`(\w+)", cells)
    package = Path(usbl.__file__).parent
    for file in set(package.rglob("*.py")) - {package / "__init__.py", package / "moved.py"}:
        part = file.relative_to(package).parts[0].removesuffix(".py")
        imported = re.findall(r"(?:from|import) unfolded_sbl(?:\.| import )(\w+)", file.read_text())
        assert not set(imported) & set(order[order.index(part) + 1 :]), file
