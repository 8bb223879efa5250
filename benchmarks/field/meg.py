"""Where in the brain a measured auditory response comes from, beside MNE's sparse solvers."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import unfolded_sbl as usbl
from field.common import Problem, Row, Solver, compare, tuned

CENTRE = (0, 0, 0.04)  # of the spherical head, in metres
RESPONSE = (0.05, 0.13)  # seconds after the tone
NEAR_MM = 25
ACTIVE = 1e-6  # a location counts from this share of the strongest one's energy
FORM = (
    "{0.locations} locations; {0.share:.0%} of the energy in place; "
    "{0.misses[0]:.0f} and {0.misses[1]:.0f} mm off"
)


class Accuracy(NamedTuple):
    """Tuples compare by their first field, so the lowest is the best."""

    cost: float  # both misses, in units of NEAR_MM, plus the share of the energy out of place
    locations: int
    share: float
    misses: tuple[float, float]  # of each side's strongest location, in mm


class Recording:
    """The mean response to left and right tones, with a lead field on a 12 mm grid."""

    def __init__(self, average: Path, covariance: Path) -> None:
        import mne

        mne.set_log_level("ERROR")
        tones = mne.read_evokeds(average, ["Left Auditory", "Right Auditory"], baseline=(None, 0))
        self.evoked = mne.combine_evoked(tones, "nave").pick("meg")
        self.covariance, info = mne.read_cov(covariance), self.evoked.info
        self.head = mne.make_sphere_model(CENTRE, None)
        grid = mne.setup_volume_source_space(pos=12, sphere=(*CENTRE, 0.08), mindist=0, exclude=20)
        self.forward = mne.make_forward_solution(info, None, grid, self.head, eeg=False)
        self.positions = 1e3 * self.forward["source_rr"]
        whitener = mne.cov.compute_whitener(self.covariance, info, pca=True)[0]
        self.whitener = whitener * np.sqrt(self.evoked.nave)
        self.A = self.whitener @ self.forward["sol"]["data"]

    def whitened(self, start: float | None, end: float) -> np.ndarray:
        return (self.whitener @ self.evoked.copy().crop(start, end).data).T

    def dipole_fit(self, side: str) -> np.ndarray:
        """MNE's one dipole for that side's sensors, at the peak of the response, in mm."""
        import mne

        response = self.evoked.copy().crop(*RESPONSE)
        peak = response.times[np.linalg.norm(self.whitened(*RESPONSE), axis=1).argmax()]
        response.pick(mne.read_vectorview_selection(side, info=response.info)).crop(peak, peak)
        return 1e3 * mne.fit_dipole(response, self.covariance, self.head)[0].pos[0]

    def response(self) -> Problem:
        """`y` is (49 times, 303), and `A` has three columns for each of 1,218 locations."""
        targets = np.array([self.dipole_fit(side) for side in ("Left", "Right")])
        return Problem(self.A, self.whitened(*RESPONSE), partial(self.accuracy, targets))

    def planted(self, seed: int = 0) -> Problem:
        """A dipole on each side, as strong as the response, in the recording before the tone."""
        rng, response = np.random.default_rng(seed), self.whitened(*RESPONSE)
        L = len(response)
        noise = self.whitened(None, 0)[-L:]
        power = (np.mean(response**2) - np.mean(noise**2)) / 2
        # In the upper half of the head, which the helmet covers, and clear of the midline.
        across, _, up = (self.positions - 1e3 * np.array(CENTRE)).T
        places = [rng.choice(np.flatnonzero((s * across > NEAR_MM) & (up > 0))) for s in (-1, 1)]
        y = noise.copy()
        for place in places:
            course = np.exp(-(((np.arange(L) / L - rng.uniform(0.4, 0.6)) / 0.25) ** 2))
            field = np.outer(course, self.A[:, 3 * place : 3 * place + 3] @ rng.standard_normal(3))
            y += field * np.sqrt(power / np.mean(field**2))
        return Problem(self.A, y, partial(self.accuracy, self.positions[places]))

    def accuracy(self, targets: np.ndarray, x: np.ndarray) -> Accuracy:
        """`targets` holds the left position, then the right one."""
        energy = np.sum(x.reshape(len(x), -1, 3) ** 2, (0, 2))
        distances = np.linalg.norm(self.positions - targets[:, None], axis=-1)
        share = energy[distances.min(0) <= NEAR_MM].sum() / (energy.sum() or 1)
        energy[energy <= ACTIVE * energy.max()] = 0
        sides = energy * (self.positions[:, 0] < 0), energy * (self.positions[:, 0] > 0)
        left, right = (d[e.argmax()] if e.any() else np.inf for d, e in zip(distances, sides))
        locations = np.count_nonzero(energy)
        return Accuracy((left + right) / NEAR_MM + 1 - share, locations, share, (left, right))

    def by_mne(self, solver: Callable[..., Any], alpha: float, _: Any, y: np.ndarray) -> np.ndarray:
        """MNE whitens for itself, so it gets `y` back in the sensors' units."""
        evoked = self.evoked.copy().crop(*RESPONSE)
        scales = np.linalg.norm(self.whitener, axis=0)
        evoked.data = np.linalg.lstsq(self.whitener / scales, y.T)[0] / scales[:, None]
        found = solver(evoked, self.forward, self.covariance, alpha, loose=1, pick_ori="vector")
        x = np.zeros((len(self.positions), 3, len(y)))
        x[np.searchsorted(self.forward["src"][0]["vertno"], found.vertices[0])] = found.data
        return x.reshape(-1, len(y)).T


def peers(recording: Recording, problem: Problem) -> dict[str, Solver]:
    """There is one recording, so each peer gets the setting that does best on `problem` itself."""
    from mne.inverse_sparse import gamma_map, mixed_norm

    settings = {
        "MNE's `mixed_norm`": product(
            (mixed_norm, partial(mixed_norm, n_mxne_iter=10)), (30, 50, 60, 70, 80)
        ),
        "MNE's `gamma_map`": product([partial(gamma_map, tol=1e-4)], (0.2, 0.4, 0.6)),
    }
    return {
        method: tuned((partial(recording.by_mne, *setting) for setting in options), problem)
        for method, options in settings.items()
    }


def ours(max_sources: int | None, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    return usbl.recover(A, y, groups=3, joint=True, max_sources=max_sources).x


def rows(average: Path, covariance: Path, seed: int) -> Iterator[Row]:
    recording = Recording(average, covariance)
    for name, problem, limits in (
        ("MEG, auditory response", recording.response(), (6, 7)),
        ("MEG, two dipoles in measured noise", recording.planted(seed), (None,)),
    ):
        solvers = {f"**`recover`, `max_sources={most}`**": partial(ours, most) for most in limits}
        solvers |= peers(recording, problem)
        yield from compare(name, problem, solvers, FORM, samples=1)
