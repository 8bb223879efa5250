"""`find_sources` against planted sources and the closed-form Cramér-Rao bounds."""

import numpy as np
import pytest
import torch

from unfolded_sbl import find_sources

M = 16
TIMES = torch.arange(M, dtype=torch.float64)[:, None]
FREQUENCIES = np.arange(48) / 48
PIXELS = torch.cartesian_prod(*[torch.arange(6.0, dtype=torch.float64)] * 2)


def tone(frequencies):
    return torch.exp(2j * torch.pi * TIMES * frequencies)


def array(degrees):
    return tone(degrees.deg2rad().sin() / 2)


def pulse(times):
    return torch.exp(-((TIMES - times) ** 2) / 4)


def spot(points):
    return torch.exp(-((PIXELS[:, None] - points) ** 2).sum(-1) / 2)


def signal(atom, positions, amplitudes):
    return np.asarray(amplitudes) @ atom(torch.tensor(positions, dtype=torch.float64)).numpy().T


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


UNEVEN = np.random.default_rng(0).random(64)
NOISELESS = {
    "just short of the period": (tone, FREQUENCIES, [0.999, 0.3], [2j, 1]),
    "on the first candidate": (tone, FREQUENCIES, [0.0], [1]),
    "three in few samples": (tone, FREQUENCIES[::2], [0.2165, 0.3414, 0.7928], [1.2, 1.1, 1]),
    "uneven, 80 dB apart": (tone, UNEVEN, [0.31, 0.62], [1, 1e-4]),
    "near endfire": (array, np.arange(-90, 91, 4), [-88.7], [1j]),
    "beyond the edge": (pulse, np.arange(16), [7.3, 15.4], [2, -1]),
    "unseen candidates": (pulse, np.arange(-90, 100), [7.3, 8.9], [2, 1]),
    "real atom, complex y": (pulse, np.arange(16), [7.3, 3.1], [2j, 1]),
    "decays": (lambda k: torch.exp(-TIMES * k), np.geomspace(0.01, 3, 20), [0.1, 0.7], [2, 1]),
    "NaN below zero": (lambda p: tone(p.sqrt()), np.linspace(0, 0.7, 40) ** 2, [1e-5], [1]),
    "a plane": (spot, PIXELS.numpy(), [[2.3, 1.4], [3.6, 2.9]], [2, 1]),
    "no forward derivative": (
        lambda p: torch.exp(-(torch.cdist(PIXELS, p) ** 2) / 2),
        PIXELS,
        [[2.3, 1.4]],
        [1],
    ),
}


@pytest.mark.parametrize("case", NOISELESS)
def test_noiseless_sources_are_found_exactly_and_strongest_first(case):
    atom, candidates, positions, amplitudes = NOISELESS[case]
    found = find_sources(atom, candidates, signal(atom, positions, amplitudes))
    assert found.position.shape == np.shape(positions)
    np.testing.assert_allclose(found.position, positions, atol=1e-5)
    np.testing.assert_allclose(found.amplitude, amplitudes, rtol=1e-4)


def test_float32_constants_in_an_atom_do_not_pass_for_sources():
    def atom(frequencies):
        return torch.exp(2j * torch.pi * torch.arange(128)[:, None] * frequencies)

    frequencies = [0.47, 0.93]
    y = np.exp(2j * np.pi * np.outer(np.arange(128), frequencies)) @ [2, 1]
    found = find_sources(atom, np.arange(256) / 256, y)
    assert found.position == pytest.approx(frequencies, abs=1e-6)


@pytest.mark.parametrize("in_single", ["y", "atom"])
def test_float32_does_not_hide_sources_far_from_zero(in_single):
    times, start = TIMES.float() if in_single == "atom" else TIMES, 1.7e9

    def atom(timestamps):
        return torch.exp(-((times - (timestamps - start)) ** 2) / 4)

    y = signal(pulse, [4.3, 11.6], [2, 0.1]).astype("float32" if in_single == "y" else float)
    found = find_sources(atom, start + np.arange(M), y)
    assert found.position - start == pytest.approx([4.3, 11.6], abs=1e-3)


def test_one_tone_meets_the_bound_of_rife_and_boorstyn():
    rng, sigma = np.random.default_rng(0), 0.1
    y = signal(tone, [0.3137], [1]) + sigma * noise(rng, 50, M)
    bound = sigma * np.sqrt(6 / (M * (M**2 - 1))) / (2 * np.pi)
    found = [one for one in find_sources(tone, FREQUENCIES, y) if len(one.position) == 1]
    assert len(found) >= 47
    errors = np.array([one.position - 0.3137 for one in found])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(bound, rel=0.25)
    assert np.mean([one.position_deviation for one in found]) == pytest.approx(bound, rel=0.1)


def test_a_real_pulse_has_the_deviation_of_its_closed_form():
    rng, sigma = np.random.default_rng(0), 0.02
    y = signal(pulse, [7.3], np.ones((100, 1))) + sigma * rng.normal(size=(100, M))
    found = find_sources(pulse, np.arange(16), y, joint=True)
    slope_energy = np.sqrt(2 * np.pi) / 4  # the integral of the pulse's squared derivative
    bound = sigma / np.sqrt(100 * slope_energy)
    assert found.position_deviation == pytest.approx([bound], rel=0.06)
    assert found.position == pytest.approx([7.3], abs=4 * bound)
    assert found.amplitude.shape == (100, 1) and found.amplitude.dtype == np.float64


def test_coherent_sources_within_one_beam_are_resolved():
    rng = np.random.default_rng(0)
    y = signal(array, [10.3, 14.3], noise(rng, 50, 1) * [1, 0.9j]) + 0.1 * noise(rng, 50, M)
    found = find_sources(array, np.arange(-90, 90, 3), y, joint=True)
    assert np.sort(found.position) == pytest.approx([10.3, 14.3], abs=0.3)


def test_many_snapshots_show_a_source_that_is_below_the_noise_in_each():
    rng = np.random.default_rng(0)
    y = signal(tone, [0.2, 0.6], noise(rng, 400, 2) * [30, 0.2]) + noise(rng, 400, M)
    found = find_sources(tone, FREQUENCIES, y, joint=True)
    assert found.position == pytest.approx([0.2, 0.6], abs=0.01)


def test_noise_and_silence_hold_no_sources():
    y = noise(np.random.default_rng(0), 20, M)
    y[0] = 0
    found = find_sources(tone, FREQUENCIES, y)
    assert [field.shape for field in found[0]] == [(0,)] * 3
    assert sum(len(one.position) for one in found) <= 1


def test_units_do_not_matter():
    y = signal(tone, [0.21, 0.6], [2, 1]) + 0.05 * noise(np.random.default_rng(0), M)
    plain = find_sources(tone, FREQUENCIES, y)
    hertz = find_sources(lambda f: 1e30 * tone(f / 1e3 - 2e6), 2e9 + 1e3 * FREQUENCIES, 1e-170 * y)
    tolerance = 0.2 * plain.position_deviation.min()
    assert (hertz.position - 2e9) / 1e3 == pytest.approx(plain.position, abs=tolerance)
    assert hertz.position_deviation / 1e3 == pytest.approx(plain.position_deviation, rel=0.01)
    assert hertz.amplitude * 1e200 == pytest.approx(plain.amplitude, rel=0.01)


def test_max_sources_keeps_the_strongest():
    y = signal(tone, [0.1, 0.4, 0.7], [0.3, 3, 2])
    found = find_sources(tone, FREQUENCIES, y, max_sources=2)
    assert found.position == pytest.approx([0.4, 0.7], abs=0.005)


def test_a_float32_model_gives_tensors_nested_like_the_batch():
    def atom(points):
        return torch.exp(1j * (PIXELS.float() @ points.T))

    points = torch.tensor([[0.5, 1.2], [1.4, 0.3]])
    with torch.inference_mode():
        found = find_sources(atom, 0.3 * PIXELS.float(), atom(points).T[:, None])
    for [one], point in zip(found, points, strict=True):
        torch.testing.assert_close(one.position.float(), point[None])
    assert find_sources(tone, FREQUENCIES, np.zeros((0, M))) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"atom": lambda f: tone(f).T}, r"\(48,\).*\(48, 16\).*\(16, 48\).*transpose"),
        ({"atom": lambda f: torch.exp(TIMES[:, 0] * f)}, r"failed.*\(48,\).*\(16, 48\)"),
        ({"atom": lambda f: tone(f).numpy()}, "ndarray.*in torch"),
        ({"atom": lambda f: tone(f.detach())}, "no derivative"),
        ({"atom": lambda f: tone(f) / f}, r"atom\(candidates\) must be finite"),
        ({"atom": lambda f: pulse(f + 1e3)}, "all zeros"),
        ({"atom": np.ones((M, 48))}, "must be a function"),
        ({"candidates": np.ones((4, 4, 2))}, r"\(4, 4, 2\)"),
        ({"candidates": [0.5]}, "single position"),
        ({"candidates": [0, 1j]}, "complex"),
        ({"y": np.ones((M, 5))}, r"pass y\.T"),
        ({"y": np.full(M, np.nan)}, "y must be finite"),
        ({"joint": True}, r"\(\.\.\., L, M\)"),
        ({"max_sources": 1.5}, "whole number"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        find_sources(**{"atom": tone, "candidates": FREQUENCIES, "y": np.ones(M)} | change)
