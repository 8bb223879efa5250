"""Import paths of earlier releases, for the programs and pickles that name them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "unfolded_sbl.batch": "gate.batch",
    "unfolded_sbl.closed_forms": "iteration.closed_forms",
    "unfolded_sbl.epsilon": "iteration.epsilon",
    "unfolded_sbl.loop": "iteration.loop",
    "unfolded_sbl.problem": "iteration.problem",
    "unfolded_sbl.evaluation.reproduce_figures": "evaluation.reproduction.figures",
    "unfolded_sbl.evaluation.reproduce_plan": "evaluation.reproduction.plan",
    "unfolded_sbl.evaluation.reproduce_sweep": "evaluation.reproduction.sweep",
    "unfolded_sbl.evaluation.reproduce_tables": "evaluation.reproduction.tables",
}


class Redirect:
    """For `sys.meta_path`: the old path gives the very module that the new one does."""

    def find_spec(self: Any, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"unfolded_sbl.{MOVED[module.__name__]}")
