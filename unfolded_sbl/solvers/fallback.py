"""The slow and careful way to one sample's answer: three starts, a search, and a choice."""

import numpy as np

from unfolded_sbl.result import Stage
from unfolded_sbl.solvers.evidence import Estimate, Fit, Sample, energy
from unfolded_sbl.solvers.exact_sbl import exact_sbl
from unfolded_sbl.solvers.support_search import Search, grow, shrink

# An iteration of exact SBL takes min(M, N)² max(M, N) operations, and a few copies of A.
MAX_WORK = 1e10
MAX_ENTRIES = 5e7

STANDS_OUT = 1 / 3  # the probability above which one support is the answer


def affordable(shape: tuple[int, int]) -> bool:
    entries = shape[0] * shape[1]
    return entries <= MAX_ENTRIES and entries * min(shape) <= MAX_WORK


def fall_back(sample: Sample, guess: np.ndarray) -> tuple[Estimate, Stage]:
    """The answer that the evidence prefers. `guess` is a rough x, zero where it is unsure."""
    search = _search(sample, guess[sample.dictionary.columns])

    dense, log_evidence = sample.fit_all()
    if sample.largest_support < sample.N and log_evidence > search.best.log_evidence:
        return dense, Stage.RIDGE
    if search.confidence() > STANDS_OUT:
        return search.estimate(average=False), Stage.SUPPORT_SEARCH
    # Supports suit faint entries, SBL suits entries of all sizes, and their errors differ.
    mean = search.estimate(average=True)
    sbl = exact_sbl(sample, mean.noise_variance)
    variance = (mean.variance + sbl.variance) / 2 + energy(mean.x - sbl.x) / (4 * sample.L)
    return Estimate((mean.x + sbl.x) / 2, variance, mean.noise_variance), Stage.AVERAGE


def _search(sample: Sample, guess: np.ndarray) -> Search:
    """Climb from three starts. Only if the two that are independent disagree, walk far."""
    search = Search(sample)

    def climb(candidates: np.ndarray) -> Fit:
        return search.walk(shrink(sample, candidates[: sample.largest_support]), patience=1)

    sbl = climb(_largest_first(exact_sbl(sample, sample.known_noise).x))
    size = min(2 * len(sbl.support) + 10, sample.largest_support)
    greedy = climb(grow(sample, size, min(sbl.ridge, 1e-3)))
    climb(_largest_first(guess))

    if abs(sbl.log_evidence - greedy.log_evidence) > 2:
        # A step costs about N k, so small problems can afford many.
        patience = int(np.clip(4e6 / (sample.N * (len(search.best.support) + 5)), 20, 300))
        search.walk(sbl, patience)
        search.walk(greedy, patience)
    search.walk(search.best, patience=20)
    return search


def _largest_first(x: np.ndarray) -> np.ndarray:
    sizes = energy(x)
    return np.argsort(-sizes)[: np.count_nonzero(sizes)]
