"""How well a network does on some trials, and the three references that it is held against."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.evaluation.learned import watch_learned_values
from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.result import Result, Status
from unfolded_sbl.solvers import utamp_sbl
from unfolded_sbl.tensors import in_double

LEARNED, UNTRAINED, CONVERGED, ORACLE = "learned", "untrained", "converged", "oracle"
PRETRAINED, START = "pretrained", "start"  # what training began from: the package's, or a file
CONVERGED_LAYERS = 100  # of MacKay's update, which has no stop rule here


@dataclass
class Score:
    """One method on one set of trials. A diverged signal counts as x = 0, which is 0 dB."""

    nmse_db: float  # the paper's: the mean over signals of ‖x̂ − x‖² / ‖x‖²
    median_db: float
    diverged: int
    iterations: float  # on average
    seconds_per_signal: float
    example: Tensor  # the estimate of the first signal
    by_layer_db: list[float] = field(default_factory=list)
    learned_values: dict[str, list[float]] = field(default_factory=dict)


def decibels(ratio: Tensor | float) -> float:
    return 10 * math.log10(max(float(ratio), 1e-30))


def estimate_of(state: State, problem: Problem) -> Tensor:
    """The x that `infer` would give if the network ended here."""
    status = torch.full_like(problem.scale, Status.MAX_ITER, dtype=torch.int64)
    return problem.result(state, status, status).x


def score_network(net: UnfoldedSBL, trials: Sequence[Trial]) -> Score:
    if net.structure.examples is not None:
        trials = [trial._replace(structure=net.structure) for trial in trials]
    score, errors = _score(lambda trial: net.solve(trial.batch()), trials), []
    with torch.no_grad(), watch_learned_values(net) as learned_values:
        for trial in trials:
            problem = net.pose(trial.batch())
            estimates = (estimate_of(state, problem) for state in net.states(problem))
            errors.append(torch.stack([trial.nmse(estimate) for estimate in estimates]))
    score.by_layer_db = [decibels(layer) for layer in torch.cat(errors, 1).mean(1)]
    score.learned_values = learned_values
    return score


def score_references(net: UnfoldedSBL, trials: Sequence[Trial]) -> dict[str, Score]:
    """The same network untrained, the same iteration run to convergence, and the oracle."""
    with torch.random.fork_rng(devices=[]):
        untrained = UnfoldedSBL(net.operator, **net.weights().settings)
    untrained.to(trials[0].y.device)
    return {
        UNTRAINED: score_network(untrained, trials),
        CONVERGED: _score(partial(_converge, net), trials),
        ORACLE: _score(_oracle, trials),
    }


def _converge(net: UnfoldedSBL, trial: Trial) -> Result:
    if net.posterior != "utamp":
        settings = net.weights().settings
        settings.update(num_layers=CONVERGED_LAYERS, learn=())
        return UnfoldedSBL(trial.operator, **settings).solve(trial.batch())
    return utamp_sbl(
        trial.operator,
        trial.y,
        normalize=net.normalize,
        joint=True,
        noise_variance=trial.known_noise,
        epsilon=net.epsilon,
    )


def _oracle(trial: Trial) -> Result:
    support = trial.x != 0
    power = float(in_double(trial.x[support].abs()).square().mean())
    return support_oracle(trial.operator, trial.y, support, trial.noise_variance, power)


def _score(solve: Callable[[Trial], Result], trials: Sequence[Trial]) -> Score:
    results, seconds = [], 0.0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ samples diverged")  # they are counted
        for trial in trials:
            # One signal first, so that neither factorising nor compiling is timed.
            solve(
                trial._replace(
                    x=trial.x[:1], y=trial.y[:1], noise_variance=trial.noise_variance[:1]
                )
            )
            start = time.perf_counter()
            results.append(solve(trial))
            seconds += time.perf_counter() - start
    errors = torch.cat([trial.nmse(result.x) for result, trial in zip(results, trials)])
    status = torch.cat([result.status.flatten() for result in results])
    iterations = torch.cat([result.iterations.flatten() for result in results])
    return Score(
        nmse_db=decibels(errors.mean()),
        median_db=decibels(errors.median()),
        diverged=int((status == Status.DIVERGED).sum()),
        iterations=float(in_double(iterations).mean()),
        seconds_per_signal=seconds / len(status),
        example=results[0].x[0, 0].cpu(),
    )
