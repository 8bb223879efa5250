"""What `unfolded-sbl recover` says about its result."""

from enum import IntEnum

import numpy as np

from unfolded_sbl.result import Result, Stage, Status

MOST_LISTED = 8
WORTH_LISTING = 0.05  # a probability


def summary(
    result: Result, y: np.ndarray, seconds: float, labels: np.ndarray | None, whitened: bool
) -> str:
    """`labels` names each entry's group, if there are groups."""
    samples, N = result.status.size, result.x.shape[-1]
    clear = np.sum(np.abs(result.x) > 3 * np.sqrt(result.variance), axis=-1)
    lines = {
        "status": _tally(result.status, Status),
        "answered by": _tally(result.stage, Stage),
        "non-zeros": f"{np.median(clear):g} beyond 3 standard deviations (median)",
        **_probabilities(result.probability.reshape(samples, N), labels),
        "noise": _noise(result, y, whitened),
    }
    if missing := np.ma.count_masked(y):
        lines["missing"] = f"{missing} of {y.size} measurements"
    return (
        f"Recovered {samples} sample{'s' * (samples != 1)} with a {y.shape[-1]}×{N} matrix in "
        f"{seconds:.1f} s" + "".join(f"\n  {name:<13}{text}" for name, text in lines.items())
    )


def _tally(codes: np.ndarray, names: type[IntEnum]) -> str:
    counts = zip(*np.unique(codes, return_counts=True))
    return ", ".join(f"{count} {names(code).name}" for code, count in counts)


def _probabilities(probability: np.ndarray, labels: np.ndarray | None) -> dict[str, str]:
    kind, names = "entries", np.arange(probability.shape[1])
    if labels is not None:
        kind, (names, first) = "groups", np.unique(labels, return_index=True)
        probability = probability[:, first]
    likely, first_sample = np.median(np.sum(probability > 0.5, axis=1)), probability[0]
    order = np.argsort(-first_sample.round(2), kind="stable")
    order = order[first_sample[order] >= WORTH_LISTING]
    listed = [f"{names[i]:.15g} ({first_sample[i]:.2f})" for i in order[:MOST_LISTED]]
    listed += ["..."] * (len(order) > MOST_LISTED)
    where = " of the first sample" * (len(probability) > 1) + ", from 0" * (labels is None)
    return {
        "probability": f"above 0.5 for {likely:g} of {len(names)} {kind} (median)",
        "likeliest": f"{kind}{where}: {', '.join(listed) or 'none'}",
    }


def _noise(result: Result, y: np.ndarray, whitened: bool) -> str:
    variance = np.median(result.noise_variance)
    if whitened:
        return f"{variance:.3g} times the given covariance (median)"
    rms = np.sqrt(np.ma.median(np.mean(np.square(np.abs(y).astype(float)), axis=-1)))
    return f"RMS {np.sqrt(variance):.3g}, where y has {rms:.3g} (medians)"
