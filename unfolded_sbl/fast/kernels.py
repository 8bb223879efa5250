"""`layer.py` and its corrections again, as fused loops that update the state in place.

A layer is two passes, one after each matrix product. Each pass takes one sample at a time, so
that its entries stay in the first-level cache. Literals are cast to `real` inside the loops,
because one float64 would halve the vector width.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from unfolded_sbl.corrections.controller import FEATURE_LIMIT, WIDTH
from unfolded_sbl.corrections.gains import MAX_SLOPE
from unfolded_sbl.fast.cache import cached
from unfolded_sbl.fast.elementary import OPTIONS, abs2, affine, log, sigmoid, tanh
from unfolded_sbl.problem import MEMORY

Array = NDArray[Any]
# Without reference counts the kernels cannot allocate, but they compile and run much faster.
LEAN = OPTIONS | {"_nrt": False}
part = numba.njit(**LEAN | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True})


def kernel(function: Any) -> Any:
    return cached(numba.njit(nogil=True, **LEAN)(function))


# Columns of `Work.scalars`, one row per sample: the state's, the problem's, and a layer's own.
TAU_X, TAU_Q, EPSILON, NOISE, CHANGE, OUTSIDE, FLOOR = range(7)
SHARE, NEXT_TAU_X, STEP_SIZE, NEXT_TAU_Q, Q_STEP, EXPECTED, RATIO, SCALARS = range(7, 15)
# Entries of `Work.fixed`. From CONTEXT on they are the controllers' constants.
ROWS, DEGREES, NUMERATOR, KNOWN_NOISE, TUNE_EPSILON, TINY, CONTEXT = range(7)
# Columns of `Work.layers`, one row per layer.
S_STEP, X_STEP, GAMMA_GAIN, THETA = range(4)
GAINS_BIAS, PRIOR_BIAS, LAYER_SIZE = 4, 4 + WIDTH, 4 + 2 * WIDTH
# A controller's inputs and outputs are padded with zero weights to whole vectors.
FEATURES, OUTPUTS = 32, 16
SCRATCH = FEATURES + 2 * WIDTH + OUTPUTS


class Work(NamedTuple):
    rows: Array  # (B,): first the samples that still run, in the order of the products
    x: Array  # (B, L, N)
    q: Array
    extrinsic: Array
    s: Array  # (B, L, K)
    r: Array
    gamma: Array  # (B, N)
    variance: Array
    level: Array
    memory: Array  # (B, MEMORY)
    scalars: Array  # (B, SCALARS)
    scratch: Array  # (B, SCRATCH)
    spectrum: Array  # (K,)
    fixed: Array
    layers: Array  # (number of layers, LAYER_SIZE)
    gains: Array  # a controller as `_decide` reads it, or empty
    prior: Array


@part
def _decide(features: Array, weights: Array, bias: Array, w: Work, b: int) -> None:
    """`Controlled.decide`. `features` holds the statistics at first, and then the outputs."""
    real, size = features.dtype.type, len(features)
    context = size - (len(w.fixed) - CONTEXT)
    features[context - 2] = math.log(w.scalars[b, TAU_X] / w.scalars[b, TAU_Q] + 1e-3) / 2 + 1
    features[context - 1] = math.log(w.scalars[b, CHANGE] + 1e-9) / 5 + 2
    for i in range(context, size):
        features[i] = w.fixed[CONTEXT + i - context]
    # The scratch row: the features, the second layer's output, the first's, and the outputs.
    row = w.scratch[b]
    second, first = row[FEATURES:], row[FEATURES + WIDTH :]
    for i in range(FEATURES):
        row[i] = real(FEATURE_LIMIT) * tanh(row[i] * real(1 / FEATURE_LIMIT))
    _hidden_layer(features, weights, bias, first)
    rest = weights[size * WIDTH :]
    _hidden_layer(first[:WIDTH], rest[WIDTH:], rest, second)
    rest = rest[WIDTH + WIDTH * WIDTH :]
    outputs, last = row[FEATURES + 2 * WIDTH :], rest[2 * OUTPUTS :]
    affine(row[: FEATURES + WIDTH], last, rest, outputs, OUTPUTS)
    for o in range(len(outputs)):
        outputs[o] = tanh(outputs[o])
    for o in range(OUTPUTS):
        features[o] = rest[OUTPUTS + o] * outputs[o]


@part
def _hidden_layer(inputs: Array, weights: Array, bias: Array, out: Array) -> None:
    affine(inputs, weights, bias, out, WIDTH)
    for j in range(WIDTH):
        out[j] *= sigmoid(out[j])


@part
def _extrinsic(w: Work, index: int, b: int) -> None:
    """`Gains.extrinsic`."""
    v = w.scalars[b]
    slope = v[TAU_X] / v[TAU_Q]
    v[SHARE] = math.tanh(4 * w.layers[index, THETA] + w.memory[b, 0]) / max(slope / MAX_SLOPE, 1)
    v[NEXT_TAU_X] = v[TAU_X] / (1 - v[SHARE] * slope)
    push = v[SHARE] * v[NEXT_TAU_X] / v[TAU_Q]
    for j in range(w.x.shape[1]):
        x, q, out = w.x[b, j], w.q[b, j], w.extrinsic[b, j]
        for n in range(len(x)):
            out[n] = x[n] + push * (x[n] - q[n])


@kernel
def measurements(w: Work, index: int, Phi_x: Array, first: int, last: int) -> None:
    """Lines 1-8. `Phi_x` becomes the residual r − p."""
    layer = w.layers[index]
    for place in range(first, last):
        b = w.rows[place]
        v, spectrum, real = w.scalars[b], w.spectrum, w.spectrum.dtype.type
        L, K, N, M = w.x.shape[1], len(spectrum), w.x.shape[2], w.fixed[ROWS]
        gains = len(w.gains) > 0
        if gains and index == 0:  # x starts at zero, so its product did not have to wait for this
            _extrinsic(w, index, b)
        tau_x, share, noise = v[NEXT_TAU_X if gains else TAU_X], v[SHARE], v[NOISE]
        onsager = real((1 - share) * tau_x)
        misfit = projected = x_rows = noise_rows = overlap = real(0)
        for j in range(L):
            residual, r, s = Phi_x[place, j], w.r[b, j], w.s[b, j]
            for k in range(K):
                residual[k] = r[k] - residual[k] + onsager * spectrum[k] * s[k]
            for k in range(K):
                tau_s = real(1) / (tau_x * spectrum[k] + noise)
                by_x, by_noise = tau_x * spectrum[k] * tau_s, noise * tau_s
                excess = abs2(residual[k]) * tau_s
                misfit += by_noise * excess
                projected += by_x * excess
                x_rows += by_x
                noise_rows += by_noise
                overlap += by_x * by_noise
        unexplained = misfit / L + v[OUTSIDE] / noise
        next_noise = noise * (unexplained + x_rows / L) / M
        tau_q_gain, v[Q_STEP] = 1.0, 1

        if gains:
            x_count, noise_count = x_rows / L + 1e-20, noise_rows / L + (M - K) + 1e-20
            contrast = max(1 - M * (overlap / L / x_count) / noise_count, 0)
            clarity = _energy(w.x[b]) / (N * v[TAU_X]) + 1e-3
            f = w.scratch[b, : 10 + MEMORY + 2 + len(w.fixed) - CONTEXT]
            f[0] = math.log(projected / L / x_count + 1e-6)
            f[1] = math.log(unexplained / noise_count + 1e-6)
            f[2] = (f[1] - f[0]) / (4 * contrast + 0.1)
            f[3] = math.log(contrast + 0.01) / 2 + 1
            f[4] = math.log((x_count + 1e-4 * M) / (noise_count + 1e-4 * M)) / 3
            f[5] = 4 * x_count / M - 2
            f[6] = math.log(x_count / N + 1e-3) / 2 + 1
            f[7] = math.log(tau_x * x_count / N / v[TAU_X] + 1e-3) / 2
            f[8] = math.log(clarity) / 5 - 1
            f[9] = math.log(v[CHANGE] * clarity + 1e-3) / 2
            for i in range(MEMORY):
                f[10 + i] = w.memory[b, i]
            _decide(f, w.gains, layer[GAINS_BIAS:], w, b)
            tau_x = real(tau_x * math.exp(f[0]))
            next_noise *= math.exp(f[1])
            tau_q_gain, v[Q_STEP] = math.exp(f[2]), 1 + f[3]
            for i in range(MEMORY):
                w.memory[b, i] = f[4 + i]
        if not w.fixed[KNOWN_NOISE]:
            noise = v[NOISE] = real(next_noise + v[FLOOR])

        seen = unseen = real(0)
        beyond = real(layer[S_STEP] - 1)
        for j in range(L):
            residual, s = Phi_x[place, j], w.s[b, j]
            for k in range(K):
                tau_s = real(1) / (tau_x * spectrum[k] + noise)
                new = tau_s * residual[k]
                s[k] = new + beyond * (new - s[k])
                seen += spectrum[k] * tau_s
                unseen += noise * tau_s
        v[STEP_SIZE] = N * L / seen
        kept = 1 - share + share * max((unseen / L + (N - K)) / N, 1e-6)
        v[NEXT_TAU_Q] = v[STEP_SIZE] * kept * tau_q_gain


@part
def _energy(rows: Array) -> float:
    total = abs2(rows.dtype.type(0))
    for j in range(len(rows)):
        row = rows[j]
        for n in range(len(row)):
            total += abs2(row[n])
    return total / len(rows)


@part
def _power(rows: Array, scale: float, out: Array) -> None:
    """`scale` times the mean over joint samples of |rows|²."""
    weight, row = out.dtype.type(scale / len(rows)), rows[0]
    for n in range(len(out)):
        out[n] = weight * abs2(row[n])
    for j in range(1, len(rows)):
        row = rows[j]
        for n in range(len(out)):
            out[n] += weight * abs2(row[n])


@part
def _prior(w: Work, layer: Array, b: int, variance: Array, level: Array) -> float:
    """`Prior.forward`. Leaves the shrink factors in `level`, and returns τx."""
    v, real = w.scalars[b], w.spectrum.dtype.type
    gamma = w.gamma[b]
    N, tau_q, one = len(gamma), v[NEXT_TAU_Q], real(1)
    _power(w.q[b], 1 / tau_q, variance)  # the ratios, until the last loop replaces them
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = levels = ratios = real(0)
    for n in range(N):
        ratio = variance[n]
        level[n] = log(one + ratio)
        levels += level[n]
        ratios += ratio
    for n in range(N):
        r0 = variance[n] / (variance[n] + real(2))
        r1 = _next_rung(r0)
        r2 = _next_rung(r1)
        r3 = _next_rung(r2)
        r4 = _next_rung(r3)
        r5 = _next_rung(r4)
        c0, c1, c2, c3, c4, c5 = c0 + r0, c1 + r1, c2 + r2, c3 + r3, c4 + r4, c5 + r5
        c6 += _next_rung(r5)
    f = w.scratch[b, : 10 + 2 + len(w.fixed) - CONTEXT]
    for i, count in enumerate((c0, c1, c2, c3, c4, c5, c6)):
        f[i] = math.log(count / N + 2e-3) + 2
    f[7] = math.log(levels / N + 1e-2)
    f[8] = math.log1p(ratios / N) / 4 - 1
    f[9] = math.log(tau_q / v[TAU_Q])
    _decide(f, w.prior, layer[PRIOR_BIAS:], w, b)

    forgotten, tail, height = real(f[0] - 1), f[2], f[3]
    offset = real(f[1] + forgotten * math.log(tau_q * layer[GAMMA_GAIN]) - height / 2)
    sharpness, edge = real(2 * math.exp(f[4])), real(2 + f[5])
    per_degree, reported = real(2 / w.fixed[DEGREES]), real(tau_q * math.exp(f[7]))
    slopes = real(0)
    for n in range(N):
        ratio = variance[n]
        step = sigmoid(sharpness * (level[n] - edge))
        shrink = sigmoid(forgotten * log(gamma[n]) + offset + tail * level[n] + height * step)
        rise = (tail + height * sharpness * step * (one - step)) * (ratio / (one + ratio))
        slope = shrink * max(one + per_degree * (one - shrink) * rise, real(0.1))
        slopes += slope
        level[n], variance[n] = shrink, reported * slope
    return tau_q * math.exp(f[6]) * slopes / N


@part
def _next_rung(rung: Any) -> Any:
    return max(rung * rung, np.float32(1e-18))  # no slow subnormals


@kernel
def unknowns(w: Work, index: int, Phi_s: Array, first: int, last: int) -> None:
    """Lines 9-13, the stop rule's ratio, and the next layer's extrinsic step."""
    layer, is_last = w.layers[index], index + 1 == len(w.layers)
    for place in range(first, last):
        b = w.rows[place]
        v, real = w.scalars[b], w.spectrum.dtype.type
        # What nobody reads later goes to the same rows for every sample, which stay in cache.
        gamma, variance, shrink = w.gamma[b], w.variance[b], w.level[first]
        L, N, tau_q = w.x.shape[1], len(gamma), v[NEXT_TAU_Q]
        step_size, beyond = v[STEP_SIZE], real(v[Q_STEP] - 1)
        for j in range(L):
            x, q, back = w.extrinsic[b, j], w.q[b, j], Phi_s[place, j]
            for n in range(N):
                new = x[n] + step_size * back[n]
                q[n] = new + beyond * (new - q[n])

        if len(w.prior):
            tau_x = real(_prior(w, layer, b, variance, shrink) + v[FLOOR])
        else:
            gain, total = tau_q * layer[GAMMA_GAIN], real(0)
            for n in range(N):
                factor = real(1) / (real(1) + gain * gamma[n])
                shrink[n], variance[n] = factor, tau_q * factor
                total += factor
            tau_x = real(tau_q * total / N + v[FLOOR])

        moved, beyond = real(0), real(layer[X_STEP] - 1)
        for j in range(L):
            x, q = w.x[b, j], w.q[b, j]
            for n in range(N):
                new = q[n] * shrink[n]
                new += beyond * (new - x[n])
                moved += abs2(new - x[n])
                x[n] = new
        _power(w.x[b], 1.0, gamma)
        numerator = real(w.fixed[NUMERATOR] * v[EPSILON] + 1)
        x_energy = error = gammas = logs = real(0)
        for n in range(N):
            x_energy += gamma[n]
            error += variance[n]
            gamma[n] = numerator / (gamma[n] + tau_x)
            # Against the largest γ, so that the sums are small where line 13 subtracts them.
            relative = gamma[n] * (tau_x / numerator)
            gammas += relative
            logs += log(relative)
        if w.fixed[TUNE_EPSILON]:
            v[EPSILON] = math.sqrt(max(math.log(gammas / N) - logs / N, w.fixed[TINY])) / 2
        v[EXPECTED], v[RATIO] = error / x_energy, tau_q / v[TAU_Q]
        v[TAU_X], v[TAU_Q], v[CHANGE] = tau_x, tau_q, moved / L / (x_energy + v[FLOOR])
        if len(w.gains) and not is_last:
            _extrinsic(w, index + 1, b)


@kernel
def forward_one(Phi: Array, x: Array, out: Array) -> None:
    """`Φx` for one signal. For a small Φ, calling a library costs more than the product."""
    for k in range(len(out)):
        row, total = Phi[k], out.dtype.type(0)
        for n in range(len(x)):
            total += row[n] * x[n]
        out[k] = total


@kernel
def adjoint_one(Phi: Array, s: Array, out: Array) -> None:
    for n in range(len(out)):
        out[n] = 0
    for k in range(len(s)):
        row, value = Phi[k], s[k]
        for n in range(len(out)):
            out[n] += row[n].conjugate() * value
