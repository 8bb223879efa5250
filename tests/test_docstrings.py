"""Every name in the API reference has an example, and every example gives what it shows."""

import doctest
import re

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from docs.hooks import METHODS, MODULES, public


class ToThreeDecimals(doctest.OutputChecker):
    """How a float prints depends on its last bit, which differs between machines."""

    def check_output(self, want, got, optionflags):
        def rounded(text):
            number = r"[-+]?\d+\.\d*(e[-+]\d+)?"
            return re.sub(number, lambda m: f"{float(m[0]):+z.3f}", "".join(text.split()))

        return super().check_output(rounded(want), rounded(got), optionflags)


def documented():
    for module in MODULES:
        for value in public(module):
            yield value
            yield from (getattr(value, method) for method in METHODS.get(value.__name__, []))


@pytest.mark.parametrize("value", list(documented()), ids=lambda value: value.__qualname__)
def test_a_public_docstring_has_an_example_that_holds(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imports = {"np": np, "torch": torch, "usbl": usbl}
    name, text = value.__qualname__, value.__doc__ or ""
    test = doctest.DocTestParser().get_doctest(text, imports, name, None, 0)
    runner = doctest.DocTestRunner(ToThreeDecimals(), verbose=False, optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(test)
    assert attempted, f"{name} has no example"
    assert not failed
