"""A search for the support with the most evidence."""

import numpy as np

from unfolded_sbl.solvers.evidence import Estimate, Fit, Moves, Sample, energy

TIE = 1e-6  # log evidences this close count as equal
WINDOW = 12.0  # supports this far below the best, in log evidence, are forgotten


def grow(sample: Sample, size: int, ridge: float) -> np.ndarray:
    """Forward selection: `size` times, take the column that lowers the misfit most."""
    support = np.empty(size, int)
    remainder, match = np.full(sample.N, 1 + ridge), sample.correlation.copy()
    whitened = np.empty((size, sample.N), match.dtype)
    for i in range(size):
        gain = energy(match) / remainder
        gain[support[:i]] = -1
        support[i] = j = gain.argmax()
        row = sample.dictionary.gram(support[i : i + 1])[0] - whitened[:i, j].conj() @ whitened[:i]
        whitened[i] = row / np.sqrt(remainder[j])
        match -= np.outer(row.conj(), match[j] / remainder[j])
        remainder = np.maximum(remainder - abs(whitened[i]) ** 2, ridge)
    return support


def shrink(sample: Sample, candidates: np.ndarray) -> Fit:
    """Backward elimination: drop the least missed entry until none is left; keep the best size."""
    fit = sample.fit(candidates)
    root, x, remaining = fit.root, fit.x, fit.support
    ranked = np.empty_like(remaining)
    for place in reversed(range(len(ranked))):
        spread = energy(root)
        i = (energy(x) / spread).argmin()
        ranked[place] = remaining[i]
        coupling, others = (root @ root[i].conj() / spread[i])[:, None], remaining != remaining[i]
        root, x = (root - coupling * root[i])[others], (x - coupling * x[i])[others]
        remaining = remaining[others]
    # Sizes 15 % apart are enough, since a walk follows.
    sizes = np.unique(np.round(len(ranked) * 0.85 ** np.arange(64)).astype(int))
    return max((sample.fit(ranked[:size]) for size in sizes), key=lambda fit: fit.log_evidence)


def with_faint_entries(sample: Sample, fit: Fit) -> Fit:
    """`fit`, and the entries that the evidence accepts once each may have its own variance.

    Many snapshots can prove a source that is far too weak for the variance that the others share.
    """
    while len(fit.support) < sample.largest_support:
        moves = Moves(sample, fit)
        level = energy(moves.match) / moves.remainder / sample.noise_variance(fit.misfit) / sample.L
        level[fit.support] = 0
        top = max(level.max(), 1)
        if sample.half * sample.L * (top - 1 - np.log(top)) < np.log(sample.N) + 3:
            break
        fit = sample.fit(np.append(fit.support, level.argmax()))
    return fit


class Search:
    """Walks among the supports of one sample, and remembers the good ones."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.best = sample.fit(np.empty(0, int))
        self._visited = {b"": self.best}

    def walk(self, fit: Fit, patience: int) -> Fit:
        """The best fit of a tabu search, which ends after `patience` steps without a record.

        Each step takes the best addition, drop or swap, even downhill, and the entries that moved
        are then frozen for a while. That crosses the valleys between nearly parallel columns.
        """
        record, step, record_step = fit, 0, 0
        frozen_until = np.zeros(self.sample.N)
        self._remember(fit)
        while step - record_step < patience:
            step += 1
            move = self._best_move(fit, frozen_until < step, record.log_evidence + TIE)
            if move is None:
                break
            leaving, entering = move
            frozen_until[fit.support[leaving]] = step + min(30, self.sample.N // 4)
            frozen_until[entering] = step + min(8, 2 + len(fit.support) // 2)
            fit = self.sample.fit(np.append(np.delete(fit.support, leaving), entering))
            self._remember(fit)
            if fit.log_evidence > record.log_evidence + TIE:
                record, record_step = fit, step
        return record

    def confidence(self) -> float:
        """The posterior probability of the best support, among those visited."""
        return float(self._probabilities().max())

    def estimate(self, average: bool) -> Estimate:
        """The best support's x, or the mean over supports; the variance covers them all."""
        sample, best = self.sample, self.best
        fits = list(zip(self._visited.values(), self._probabilities()))
        x = np.zeros_like(sample.correlation)
        for fit, probability in fits if average else [(best, 1.0)]:
            x[fit.support] += probability * fit.x
        variance = np.zeros(sample.N)
        for fit, probability in fits:
            error = x.copy()
            error[fit.support] -= fit.x
            variance += probability * energy(error) / sample.L
            spread = sample.noise_variance(fit.misfit) * energy(fit.root)
            variance[fit.support] += probability * spread

        # An entry that no walk took up is still as likely as its addition says.
        noise_variance, moves = sample.noise_variance(best.misfit), Moves(sample, best)
        if_added = (
            energy(moves.match) / sample.L / moves.remainder + noise_variance
        ) / moves.remainder
        unvisited = if_added * np.exp(moves.add.clip(-60, 0)) * self.confidence()
        return Estimate(x, np.maximum(variance, unvisited), noise_variance)

    def _best_move(
        self, fit: Fit, free: np.ndarray, record: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Places that leave and columns that enter. Frozen entries move only to beat `record`."""
        moves, size = Moves(self.sample, fit), len(fit.support)
        # One table: the last row drops nothing, and the last column adds nothing.
        odds = np.full((size + 1, self.sample.N + 1), -np.inf)
        odds[:-1, :-1], odds[:-1, -1] = moves.swap, moves.drop
        if size < self.sample.largest_support:
            odds[-1, :-1] = moves.add
        if odds.max() <= record - fit.log_evidence:
            odds[:-1][~free[fit.support]] = odds[:, :-1][:, ~free] = -np.inf
        place, column = divmod(int(odds.argmax()), self.sample.N + 1)
        if odds[place, column] == -np.inf:
            return None
        return np.arange(place, size)[:1], np.arange(column, min(column + 1, self.sample.N))

    def _remember(self, fit: Fit) -> None:
        if fit.log_evidence > self.best.log_evidence + TIE:
            self.best, floor = fit, fit.log_evidence - WINDOW
            self._visited = {k: f for k, f in self._visited.items() if f.log_evidence > floor}
        if fit.log_evidence > self.best.log_evidence - WINDOW:
            self._visited[fit.support.tobytes()] = fit

    def _probabilities(self) -> np.ndarray:
        odds = np.exp([fit.log_evidence - self.best.log_evidence for fit in self._visited.values()])
        return odds / odds.sum()
