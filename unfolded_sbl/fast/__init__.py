"""The tuned inference path."""

from typing import Any


def can_run(layers: Any, problem: Any) -> bool:
    return False


def run(layers: Any, state: Any, problem: Any) -> Any:
    raise NotImplementedError
