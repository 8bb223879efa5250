"""Progress bars that leave `multiprocessing` alone."""

import threading
from typing import Any

from tqdm import tqdm

PATIENCE = 10  # seconds


class Bar(tqdm):
    """tqdm's own lock spans processes, and making it fixes their start method for good."""


Bar.set_lock(threading.RLock())


def patient_bar(asked: bool, **options: Any) -> Bar:
    """For part of a call. A terminal shows it unasked, once that takes long."""
    shown = {"disable": False} if asked else {"disable": None, "delay": PATIENCE}
    return Bar(leave=False, **shown, **options)
