"""The slow and careful way to one sample's answer: three starts, a search, and a choice."""

import numpy as np

from unfolded_sbl.result import Stage
from unfolded_sbl.solvers.evidence import Estimate, Fit, Sample, energy
from unfolded_sbl.solvers.exact_sbl import exact_sbl
from unfolded_sbl.solvers.support_search import Search, grow, shrink, with_faint_entries

# An iteration of exact SBL takes min(M, N)² max(M, N) operations, and a few copies of A.
MAX_WORK = 1e10
MAX_ENTRIES = 5e7

AGREEMENT = 2.0  # log evidences this close count as the same answer
STANDS_OUT = 1 / 3  # the probability above which one support is the answer


def affordable(shape: tuple[int, int]) -> bool:
    entries = shape[0] * shape[1]
    return entries <= MAX_ENTRIES and entries * min(shape) <= MAX_WORK


def fall_back(sample: Sample, guess: np.ndarray) -> tuple[Estimate, Stage]:
    """The answer that the evidence prefers. `guess` is a rough x, zero where it is unsure."""
    search = _search(sample, guess[sample.dictionary.columns])

    dense, dense_evidence = sample.fit_all()
    if sample.largest_support < sample.N and dense_evidence > search.best.log_evidence:
        return dense, Stage.RIDGE
    wider = with_faint_entries(sample, search.best) if sample.L > 1 else search.best
    if wider is not search.best:
        return exact_sbl(sample, sample.known_noise, wider.support), Stage.EXACT_SBL
    if search.confidence() > STANDS_OUT:
        return search.estimate(average=False), Stage.SUPPORT_SEARCH
    mean = search.estimate(average=True)
    if not _fades_into_noise(sample, search.best):
        return mean, Stage.AVERAGE
    # Any support cuts such a signal short and SBL overfits it, so their mean beats both.
    sbl = exact_sbl(sample, mean.noise_variance)
    variance = (mean.variance + sbl.variance) / 2 + energy(mean.x - sbl.x) / (4 * sample.L)
    return Estimate((mean.x + sbl.x) / 2, variance, mean.noise_variance), Stage.AVERAGE


def _search(sample: Sample, guess: np.ndarray) -> Search:
    """Climb from three starts. Walk farther for as long as exact SBL and greedy disagree."""
    search = Search(sample)

    def climb(candidates: np.ndarray) -> Fit:
        return search.walk(shrink(sample, candidates[: sample.largest_support]), patience=1)

    def disagree(first: Fit, second: Fit) -> bool:
        return abs(first.log_evidence - second.log_evidence) > AGREEMENT

    sbl = climb(_largest_first(exact_sbl(sample, sample.known_noise).x))
    size = min(2 * len(sbl.support) + 10, sample.largest_support)
    greedy = climb(grow(sample, size, min(sbl.ridge, 1e-3)))
    climb(_largest_first(guess))

    # Each walk gets about the same time, so small problems take many steps.
    k = len(search.best.support) + 5
    patience = int(np.clip(1e6 / (sample.N * k + k**3 / 2), 5, 150))
    if disagree(sbl, greedy):
        sbl, greedy = search.walk(sbl, patience), search.walk(greedy, patience)
    # Even a short walk from the best support meets its rivals.
    search.walk(search.best, 5 * patience if disagree(sbl, greedy) else 15)
    return search


def _fades_into_noise(sample: Sample, fit: Fit) -> bool:
    """Whether over a quarter of the entries are within ten deviations of zero."""
    variance = sample.noise_variance(fit.misfit) * energy(fit.root)
    return 4 * np.sum(energy(fit.x) / sample.L < 100 * variance) > len(fit.support)


def _largest_first(x: np.ndarray) -> np.ndarray:
    sizes = energy(x)
    return np.argsort(-sizes)[: np.count_nonzero(sizes)]
