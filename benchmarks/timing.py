"""The clock of `speed.py`."""

import statistics
import time
from collections.abc import Callable
from typing import Any

Calls = dict[str, Callable[[], Any]]

clock = time.perf_counter


def seconds(calls: Calls, rounds: int) -> dict[str, float]:
    """Medians. What is compared takes turns, so that a slow spell of the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # warms the caches, and lets the last call's threads go to sleep
            start = clock()
            call()
            times[name].append(clock() - start)
    return {name: statistics.median(each) for name, each in times.items()}
