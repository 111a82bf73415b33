"""Following the gain and the DC of the self-interference: y = gain * si + dc + wanted + noise.

Each is a random walk with a scalar Kalman filter, updated every `STEP` samples from past samples only. The filters
measure their own noise, so they slow down by themselves under a signal that nobody has taken out.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from captures.compiled import kernel

Weights = NDArray[np.float32]

STEP = 32
TINY_POWER = 1e-30
_AVERAGES = 2.0 ** np.arange(6, 16)  # samples
_WORTHWHILE = 0.01  # a faster tracker must lower the error by this share, or it may only be eating a wanted signal


@dataclass(frozen=True)
class Drift:
    """The state of the two filters. A `*_walk` is the variance that the quantity gains in one sample."""

    gain: complex = 1 + 0j
    dc: complex = 0j
    noise_power: float = 1.0
    gain_variance: float = 0.0
    dc_variance: float = 0.0
    gain_walk: float = 0.0
    dc_walk: float = 0.0


@dataclass(frozen=True)
class Tracked:
    """What `track` made of some samples. The energies are sums over the samples seen.

    Attributes:
        error: The input less the self-interference and DC as predicted from earlier samples.
        trace: The gain and the DC that were applied in each step, shape (2, num_steps).
        energy_before: Of the input less DC.
    """

    error: Samples
    trace: Samples
    drift: Drift
    num_seen: float
    energy_before: float
    energy_after: float


def track(y: Samples, si: Samples, seen: Weights, drift: Drift) -> Tracked:
    """Subtract the prediction `si` from `y`. Samples where `seen` is 0 rather than 1 teach the filters nothing."""
    error = np.empty(y.size, np.complex64)
    trace = np.empty((2, -(-y.size // STEP)), np.complex64)
    state = (drift.gain, drift.dc, drift.noise_power, drift.gain_variance, drift.dc_variance)
    state, sums = _track(y, si, seen, state, drift.gain_walk, drift.dc_walk, error, trace)
    return Tracked(error, trace, Drift(*state, drift.gain_walk, drift.dc_walk), *sums)


def tune(y: Samples, si: Samples, weights: Weights, start: Drift) -> Drift:
    """Choose how fast each filter moves: the slowest that predicts these samples about as well as any."""
    seen = (weights > 0).astype(np.float32)

    def error_power(drift: Drift) -> float:
        error = track(y, si, seen, drift).error
        return float(np.vdot(error, weights * error).real) / max(float(weights.sum()), 1) + TINY_POWER

    def with_gain_average(drift: Drift, samples: float) -> Drift:
        variance = noise_power / si_power / samples if si_power else 0.0
        return replace(drift, gain_variance=variance, gain_walk=variance / samples)

    def with_dc_average(drift: Drift, samples: float) -> Drift:
        return replace(drift, dc_variance=noise_power / samples, dc_walk=noise_power / samples**2)

    si_power = float(np.vdot(si, si).real) / si.size
    drift = replace(start, gain_variance=0.0, dc_variance=0.0, gain_walk=0.0, dc_walk=0.0)
    noise_power = error_power(drift)
    for setter in (with_gain_average, with_dc_average, with_gain_average):
        trials = [setter(replace(drift, noise_power=noise_power), samples) for samples in _AVERAGES]
        errors = np.array([error_power(trial) for trial in trials])
        choice = np.flatnonzero(errors <= errors.min() * (1 + _WORTHWHILE))[-1]
        drift, noise_power = trials[choice], float(errors[choice])
    return replace(drift, noise_power=noise_power)


def freeze(trace: Samples) -> Drift:
    """A state that never moves: the recent average of each row of `trace` that has best foretold its own future."""
    steps = trace.shape[1]
    horizon = max(steps // 8, 1)
    held = []
    for row in trace.astype(np.complex128):
        sums = np.cumsum(row)
        future = (sums[horizon:] - sums[:-horizon]) / horizon
        best = (np.inf, row[-1])
        for memory in 2.0 ** np.arange(11) if steps > 4 else ():
            weights = np.exp(-np.arange(steps) / memory)
            average = np.convolve(row, weights)[:steps] / np.cumsum(weights)
            miss = np.mean(abs(future - average[:-horizon])[horizon:] ** 2)
            best = min(best, (miss, average[-1]), key=lambda pair: pair[0])
        held.append(complex(best[1]))
    return Drift(held[0], held[1])


def steadied(si: Samples, tracked: Tracked) -> Samples:
    """The input of `track` as it would have been with a gain of 1 and no DC."""
    gain = tracked.trace[0]
    return si + tracked.error * np.repeat(gain.conj() / np.maximum(abs(gain) ** 2, 0.1), STEP)[: si.size]


def splice(y: Samples, old: Samples, old_drift: Drift, new: Samples, new_drift: Drift) -> Samples:
    """A prediction for use with `new_drift`: `old` up to where `new` begins to fit `y` better, then `new`."""
    old = ((old_drift.gain * old + old_drift.dc - new_drift.dc) / new_drift.gain).astype(np.complex64)
    old_error, new_error = (abs(y - new_drift.gain * si - new_drift.dc) ** 2 for si in (old, new))
    change = np.argmin(np.cumsum(np.append(0, old_error - new_error)))
    return np.concatenate([old[:change], new[change:]])


@kernel
def _track(
    y: Samples,
    si: Samples,
    seen: Weights,
    state: tuple[complex, complex, float, float, float],
    gain_walk: float,
    dc_walk: float,
    error: Samples,
    trace: Samples,
) -> tuple[tuple[complex, complex, float, float, float], tuple[float, float, float]]:
    gain, dc, noise_power, gain_variance, dc_variance = state
    y_pairs, si_pairs, error_pairs = y.view(np.float32), si.view(np.float32), error.view(np.float32)
    num_seen = energy_before = energy_after = 0.0
    for step in range(trace.shape[1]):
        start = step * STEP
        size = min(STEP, y.size - start)
        ys, ss, es, ws = y_pairs[2 * start :], si_pairs[2 * start :], error_pairs[2 * start :], seen[start:]
        trace[0, step], trace[1, step] = gain, dc
        g, d = trace[0, step], trace[1, step]
        count = before = after = si_energy = cross_i = cross_q = sum_i = sum_q = np.float32(0)
        for n in range(size):
            y_i, y_q, s_i, s_q, w = ys[2 * n] - d.real, ys[2 * n + 1] - d.imag, ss[2 * n], ss[2 * n + 1], ws[n]
            e_i = y_i - (g.real * s_i - g.imag * s_q)
            e_q = y_q - (g.real * s_q + g.imag * s_i)
            es[2 * n], es[2 * n + 1] = e_i, e_q
            e_i, e_q = w * e_i, w * e_q
            count += w
            before += w * (y_i * y_i + y_q * y_q)
            after += e_i * e_i + e_q * e_q
            si_energy += w * (s_i * s_i + s_q * s_q)
            cross_i += s_i * e_i + s_q * e_q
            cross_q += s_i * e_q - s_q * e_i
            sum_i += e_i
            sum_q += e_q
        num_seen += count
        energy_before += before
        energy_after += after
        gain_variance += gain_walk * size
        dc_variance += dc_walk * size
        if count > 0:
            power = after / count
            noise_power += (power - noise_power) * count / (8 * STEP)
            noise = max(noise_power, 0.5 * power) + TINY_POWER  # the onset of a signal counts at once
            gain_step = gain_variance / (gain_variance * si_energy + noise)
            dc_step = dc_variance / (dc_variance * count + noise)
            gain += complex(gain_step * cross_i, gain_step * cross_q)
            dc += complex(dc_step * sum_i, dc_step * sum_q)
            gain_variance, dc_variance = gain_step * noise, dc_step * noise
    return (gain, dc, noise_power, gain_variance, dc_variance), (num_seen, energy_before, energy_after)
