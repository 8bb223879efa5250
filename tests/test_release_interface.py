"""Programs written for release 0.1 keep working. Its interface may grow, and never shrink."""

import importlib
import inspect
import json
import pickle
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import unfolded_sbl as usbl
from tests.commands import run
from tests.problems import draw

RELEASED = json.loads((Path(__file__).parent / "fixtures/release-0.1/interface.json").read_text())
FIELDS = "x variance precision noise_variance epsilon iterations status stage"


@pytest.mark.parametrize("module", RELEASED["imports"])
def test_import_paths(module):
    imported = importlib.import_module(module)
    assert [name for name in RELEASED["imports"][module] if not hasattr(imported, name)] == []


@pytest.mark.parametrize("call", RELEASED["calls"])
def test_arguments_keep_their_names_places_and_defaults(call):
    signature = inspect.signature(pkgutil.resolve_name(call))
    now = {name: value for name, value in signature.parameters.items() if name != "self"}
    places = [name for name, value in now.items() if value.kind == value.POSITIONAL_OR_KEYWORD]
    by_position = True
    for place, argument in enumerate(RELEASED["calls"][call]):
        if argument == "*":
            by_position = False
            continue
        name, _, default = argument.partition("=")
        parameter = now.pop(name)
        assert not by_position or places.index(name) == place
        assert not default or repr(parameter.default) == default
    for added in now.values():
        variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert variadic or added.default is not added.empty


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(command, "--help")
    assert set(RELEASED["flags"][command]) <= set(re.findall(r"--[\w.-]+", capsys.readouterr().out))


def test_codes_keep_their_numbers():
    statuses = ["CONVERGED", "MAX_ITER", "DIVERGED"]
    stages = ["MESSAGE_PASSING", "SUPPORT_SEARCH", "AVERAGE", "EXACT_SBL", "RIDGE"]
    assert [usbl.Status[name] for name in statuses] == [0, 1, 2]
    assert [usbl.Stage[name] for name in stages] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("solve", [usbl.recover, usbl.utamp_sbl])
def test_a_result_is_a_tuple_of_eight(solve):
    A, _, y, _ = draw(shape=(20, 30))
    result = solve(A.numpy(), y.numpy())
    assert isinstance(result, tuple) and len(result) == 8
    assert list(result._fields) == list(result._asdict()) == FIELDS.split()
    assert all(value is getattr(result, name) for name, value in zip(FIELDS.split(), result))
    assert result._replace(x=None)[0] is None and result._replace(x=None).stage is result.stage
    for copy in (pickle.loads(pickle.dumps(result)), usbl.Result(*result), result._make(result)):
        np.testing.assert_equal(tuple(copy), tuple(result))
