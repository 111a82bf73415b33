"""Each kernel against its plain form."""

import numpy as np
import pytest

from receiver.cancel import drift, kernels
from tests.receiver.signals import noise


def samples(seed, count):
    return noise(np.random.default_rng(seed), count).astype(np.complex64)


@pytest.mark.parametrize("num_taps", [1, 3, 4, 9, 32])
def test_the_filter_and_its_adjoint_are_correlations(num_taps):
    x, taps, before = samples(0, 2600), samples(1, num_taps), samples(2, 2500)
    out = kernels.split(before)

    kernels.add_filtered(kernels.split(x), 5, taps, out, 2, 2490)
    matches = kernels.correlate(kernels.split(x), 5, num_taps, kernels.split(before))

    assert kernels.join(out) == pytest.approx(
        before + np.pad(np.correlate(x[5:], taps.conj())[:2490], (2, 8)), abs=1e-4
    )
    assert matches == pytest.approx(np.correlate(x[5:], before)[:num_taps].conj(), abs=1e-3)


def test_the_mirror_adds_an_image_and_an_offset():
    x = samples(0, 101)

    mirrored = kernels.join(kernels.mirror(kernels.split(x), 0.9, 0.1 - 0.2j, 3j))

    assert mirrored == pytest.approx(0.9 * x + (0.1 - 0.2j) * x.conj() + 3j, abs=1e-6)


def test_the_distortion_is_a_polynomial_in_the_amplitude_that_goes_on_straight_beyond_the_peak():
    x, curve = samples(0, 2500), samples(1, 6)

    distorted = kernels.join(kernels.distort(kernels.split(x), 2.0, curve))

    p, t = np.poly1d(curve[::-1]), abs(x) - 1
    assert distorted == pytest.approx(x * (p(t.clip(-1, 1)) + (t.clip(1, 2) - 1) * (p(1) - p(0.7)) / 0.3), abs=1e-4)


@pytest.mark.parametrize("stride", [32, 256])
def test_the_tracker_is_two_kalman_filters_fed_only_by_the_past(stride):
    si, seen = samples(0, 1003), (np.arange(1003) % 80 >= 16).astype(np.float32)
    y = (si * np.linspace(1, 1.2j, 1003) + 0.3 + 0.05 * samples(1, 1003)).astype(np.complex64)
    state = drift.Drift(1, 0j, 0.01, 1e-3, 1e-3, 1e-5, 1e-6, 1e-4, stride)
    gain, dc, noise_power, gain_variance, dc_variance = state[:5]
    errors = []
    for start in range(0, 1003, stride):
        s, w = si[start : start + stride], seen[start : start + stride]
        errors.append(error := y[start : start + stride] - gain * s - dc)
        gain *= np.exp(1e-4j * s.size)
        gain_variance, dc_variance = gain_variance + 1e-5 * s.size, dc_variance + 1e-6 * s.size
        noise_power += (w @ abs(error) ** 2 - noise_power * w.sum()) / 256
        level = max(noise_power, 0.5 * (w @ abs(error) ** 2) / w.sum())
        gain_variance = 1 / (1 / gain_variance + w @ abs(s) ** 2 / level)
        dc_variance = 1 / (1 / dc_variance + w.sum() / level)
        gain, dc = gain + gain_variance * np.vdot(s, w * error) / level, dc + dc_variance * (w @ error) / level

    tracked = drift.track(y, si, seen, state)

    assert tracked.error == pytest.approx(np.concatenate(errors), abs=1e-4)
    assert tracked.drift.gain == pytest.approx(gain, abs=1e-4)
    assert tracked.energy_after == pytest.approx(seen @ abs(np.concatenate(errors)) ** 2, rel=1e-4)
