"""Every name in the API reference has an example, and every example gives what it shows."""

import doctest
import inspect
import pkgutil
import re

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl

# Of the public classes. Their other methods are for subclasses, and for the package itself.
METHODS = {
    "UnfoldedSBL": ["pretrained", "forward", "infer", "save", "load", "add_correction"],
    "Result": ["everything"],
    "SBLRegressor": ["fit", "predict"],
    "Operator": ["adjoint", "matrix"],
    "Layout": ["split"],
}


class ToThreeDecimals(doctest.OutputChecker):
    """How a float prints depends on its last bit, which differs between machines."""

    def check_output(self, want, got, optionflags):
        def rounded(text):
            number = r"[-+]?\d+\.\d*(e[-+]\d+)?"
            return re.sub(number, lambda m: f"{float(m[0]):+z.3f}", "".join(text.split()))

        return super().check_output(rounded(want), rounded(got), optionflags)


def public():
    names = ["unfolded_sbl.sklearn.SBLRegressor", "unfolded_sbl.sources.Sources"]
    for module in ("", ".operators", ".baselines", ".synthetic", ".io"):
        module = pkgutil.resolve_name(f"unfolded_sbl{module}")
        names += [f"{module.__name__}.{name}" for name in module.__all__]
    for name in names:
        value = pkgutil.resolve_name(name)
        if inspect.isclass(value) or inspect.isfunction(value):
            yield name
            yield from (f"{name}.{method}" for method in METHODS.get(value.__name__, []))


@pytest.mark.parametrize("name", list(public()))
def test_a_public_docstring_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imports = {"np": np, "torch": torch, "usbl": usbl}
    text = pkgutil.resolve_name(name).__doc__ or ""
    test = doctest.DocTestParser().get_doctest(text, imports, name, None, 0)
    runner = doctest.DocTestRunner(ToThreeDecimals(), verbose=False, optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(test)
    assert attempted, f"{name} has no example"
    assert not failed
