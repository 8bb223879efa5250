"""Progress bars that leave `multiprocessing` alone."""

import threading

from tqdm import tqdm


class Bar(tqdm):
    """tqdm's own lock spans processes, and making it fixes their start method for good."""


Bar.set_lock(threading.RLock())
