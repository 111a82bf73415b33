"""Detection with phase tracking, symbol by symbol.

The channel of each subcarrier starts from the first pilot symbol and is refined by every decision. A common phase (the
oscillators) and a phase slope across the band (the sample clocks) are measured in each symbol and predicted for the next.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from captures.compiled import kernel
from receiver import ofdm
from receiver.constellation import Constellation

Floats = NDArray[np.float32]

_CHANNEL_MEMORY = 48  # symbols
_RATE_MEMORY = 16


@dataclass(frozen=True)
class Equalised:
    """A detected frame. The grids have the shape (num_symbols, num_subcarriers).

    Attributes:
        symbols: Unbiased estimates from all channels.
        gains: Proportional to the SNR of each.
        wander: The common phase and the phase slope that each symbol has gathered, in radians, shape (num_symbols, 2).
        wanted: Each channel's grid less its noise, shape (num_channels, num_symbols, num_subcarriers). The noise
            is the error of a prediction from earlier symbols, scaled to be unbiased. The first symbol has none.
        error_power: Mean over the data symbols, against their decisions.
    """

    symbols: Samples
    gains: Floats
    wander: NDArray[np.float64]
    wanted: Samples
    error_power: float


class Equaliser:
    """
    Args:
        active: Which subcarriers are used.
        data: The indices of those that carry bits.
        tones: What the others carry, shape (period, num_subcarriers).
    """

    def __init__(self, active: NDArray[np.bool_], data: NDArray[np.intp], tones: Samples) -> None:
        self._carriers = np.zeros((4, active.size), np.float32)
        self._carriers[0] = ofdm.subcarrier_numbers(active.size)
        self._carriers[1, active] = self._carriers[2, data] = 1
        self._carriers[3, 0] = not active[0]  # an empty DC holds the sender's LO leakage, which is learnt as a tone
        self._tones = tones

    def __call__(self, grid: Samples, head: Samples, weights: Floats, constellation: Constellation) -> Equalised:
        """Detect `grid`, shape (num_channels, num_symbols, num_subcarriers), whose first symbols are `head`."""
        return Equalised(
            *_equalise(
                grid, head, self._tones, self._carriers, weights, constellation.num_levels, constellation.spacing
            )
        )


@kernel
def _turned(real: float, imag: float, cosine: float, sine: float, angle: float) -> tuple[float, float]:
    """(real + j imag) (cosine + j sine) exp(j angle), for a small angle."""
    square = angle * angle
    c = np.float32(1) - square * (np.float32(1 / 2) - square * np.float32(1 / 24))
    s = angle * (np.float32(1) - square * np.float32(1 / 6))
    c, s = c * cosine - s * sine, c * sine + s * cosine
    return real * c - imag * s, real * s + imag * c  # type: ignore[return-value]


@kernel
def _nearest(value: float, spacing: float, top: float) -> float:
    level = (np.floor(value / spacing) + np.float32(0.5)) * spacing
    level = level if level < top else top
    return level if level > -top else -top


@kernel
def _equalise(
    grid: Samples, head: Samples, tones: Samples, carriers: Floats, weights: Floats, num_levels: int, step: float
) -> tuple[Samples, Floats, NDArray[np.float64], Samples, float]:
    num_channels, num_symbols, size = grid.shape
    number, active, data, leakage = carriers[0], carriers[1], carriers[2], carriers[3]
    symbols = np.empty((num_symbols, size), np.complex64)
    gains = np.empty((num_symbols, size), np.float32)
    wander = np.zeros((num_symbols, 2))
    wanted = np.empty_like(grid)
    channel = np.zeros((num_channels, 2, size), np.float32)
    work = np.zeros((8, size), np.float32)
    z_i, z_q, s_i, s_q, learnt, pull, keep, nothing = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
    zero, tiny, memory = np.float32(0), np.float32(1e-30), np.float32(_CHANNEL_MEMORY)
    spacing, top = np.float32(step), np.float32(step * (num_levels - 1) / 2)
    unbias = np.float32(size / (size - 1))  # the phase and the slope are fitted to the symbol itself
    largest_slope = 1 / size
    phase_rate = slope_rate = jitter = error_energy = 0.0
    noise = 1e-30

    for m in range(num_symbols):
        known = (head[m] if m < len(head) else tones[m % len(tones)]).view(np.float32)
        unknown = nothing if m < len(head) else data
        gain, out = gains[m], symbols[m].view(np.float32)
        for k in range(size):
            z_i[k] = z_q[k] = 0
            gain[k] = tiny
        for c in range(num_channels):
            y, h_i, h_q, weight = grid[c, m].view(np.float32), channel[c, 0], channel[c, 1], weights[c]
            for k in range(size):
                z_i[k] += weight * (h_i[k] * y[2 * k] + h_q[k] * y[2 * k + 1])
                z_q[k] += weight * (h_i[k] * y[2 * k + 1] - h_q[k] * y[2 * k])
                gain[k] += weight * (h_i[k] * h_i[k] + h_q[k] * h_q[k])

        # The known subcarriers correct the predicted phase as far as they are to be trusted against the jitter seen.
        cosine, sine, slope = np.float32(np.cos(phase_rate)), np.float32(-np.sin(phase_rate)), np.float32(-slope_rate)
        along = across = zero
        for k in range(size):
            a, b = _turned(z_i[k], z_q[k], cosine, sine, slope * number[k])
            along += a * known[2 * k] + b * known[2 * k + 1]
            across += b * known[2 * k] - a * known[2 * k + 1]
            z_i[k], z_q[k] = z_i[k] / gain[k], z_q[k] / gain[k]
        trust = 1.0 if m < len(head) else jitter / (jitter + noise / (2 * abs(along) + 1e-30) + 1e-30)
        phase = phase_rate + trust * np.arctan2(across, along)

        # First decisions let every subcarrier measure the phase and the slope.
        cosine, sine = np.float32(np.cos(phase)), np.float32(-np.sin(phase))
        w0 = w1 = w2 = e0 = e1 = zero
        for k in range(size):
            a, b = _turned(z_i[k], z_q[k], cosine, sine, slope * number[k])
            d_i = known[2 * k] + unknown[k] * _nearest(a, spacing, top)
            d_q = known[2 * k + 1] + unknown[k] * _nearest(b, spacing, top)
            weight, miss = gain[k] * (d_i * d_i + d_q * d_q), gain[k] * (b * d_i - a * d_q)
            w0, w1, w2 = w0 + weight, w1 + weight * number[k], w2 + weight * number[k] * number[k]
            e0, e1 = e0 + miss, e1 + miss * number[k]
        tilt = 0.0
        if m > 0 and w0 > 0:
            centre = np.float64(w1) / w0
            tilt = (e1 - centre * e0) / (w2 - centre * w1 + 1e-30) * min(m / 8, 1)
            phase += e0 / w0 - centre * tilt
            tilt = min(max(slope_rate + tilt, -largest_slope), largest_slope)
            wander[m, 0], wander[m, 1] = wander[m - 1, 0] + phase, wander[m - 1, 1] + tilt
            jitter += ((phase - phase_rate) ** 2 - jitter) / min(m, _RATE_MEMORY)
            phase_rate += (phase - phase_rate) / min(m + 1, _RATE_MEMORY)
            slope_rate += (tilt - slope_rate) / min(m + 4, _RATE_MEMORY)

        cosine, sine, slope = np.float32(np.cos(phase)), np.float32(np.sin(phase)), np.float32(tilt)
        plain = weighted = count = zero
        for k in range(size):
            a, b = _turned(z_i[k], z_q[k], cosine, -sine, -slope * number[k])
            out[2 * k], out[2 * k + 1] = a, b
            z_i[k], z_q[k] = a, b
        for k in range(size):
            a, b = z_i[k], z_q[k]
            d_i = known[2 * k] + unknown[k] * _nearest(a, spacing, top)
            d_q = known[2 * k + 1] + unknown[k] * _nearest(b, spacing, top)
            miss = active[k] * ((a - d_i) * (a - d_i) + (b - d_q) * (b - d_q))
            plain, weighted, count = plain + unknown[k] * miss, weighted + gain[k] * miss, count + active[k]
            s_i[k], s_q[k] = d_i + leakage[k], d_q
        error_energy += plain
        noise += (weighted / count - noise) / min(max(m, 1), _RATE_MEMORY)
        for k in range(size):
            energy = s_i[k] * s_i[k] + s_q[k] * s_q[k]
            pull[k] = np.float32(1) / (learnt[k] + energy + tiny)
            keep[k] = np.sqrt(unbias * (learnt[k] + tiny) * pull[k])
            learnt[k] = learnt[k] + energy if learnt[k] < memory else memory

        for c in range(num_channels):
            y, clean = grid[c, m].view(np.float32), wanted[c, m].view(np.float32)
            h_i, h_q = channel[c, 0], channel[c, 1]
            for k in range(size):
                a, b = _turned(h_i[k], h_q[k], cosine, sine, slope * number[k])
                z_i[k] = y[2 * k] - (a * s_i[k] - b * s_q[k])
                z_q[k] = y[2 * k + 1] - (a * s_q[k] + b * s_i[k])
                h_i[k] = a + pull[k] * (z_i[k] * s_i[k] + z_q[k] * s_q[k])
                h_q[k] = b + pull[k] * (z_q[k] * s_i[k] - z_i[k] * s_q[k])
            for k in range(size):
                clean[2 * k], clean[2 * k + 1] = y[2 * k] - keep[k] * z_i[k], y[2 * k + 1] - keep[k] * z_q[k]

    return symbols, gains, wander, wanted, error_energy / max((num_symbols - len(head)) * data.sum(), 1)
