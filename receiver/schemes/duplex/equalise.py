"""Detection with phase tracking, symbol by symbol.

The channel of each subcarrier starts from the first pilot symbol and is refined by every decision. A common phase (the
oscillators) and a phase slope across the band (the sample clocks) are measured in each symbol and predicted for the
next.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from captures.compiled import inner_kernel
from receiver import ofdm
from receiver.constellation import Constellation

Floats = NDArray[np.float32]
Pair = tuple[np.float32, np.float32]
Turn = tuple[np.float32, np.float32, np.float32]
"""The cosine and sine of a common phase, and a phase slope in radians a subcarrier."""

_CHANNEL_MEMORY = 48  # symbols
_RATE_MEMORY = 16

# Rows of the table of subcarriers, and of the work space. A complex value takes two rows there.
_NUMBER, _ACTIVE, _DATA, _LEAKAGE, _NONE = range(5)
_Z, _SENT, _TURN, _LEARNT, _PULL, _KEEP, _CHANNELS = 0, 2, 4, 6, 7, 8, 9


@dataclass(frozen=True)
class Equalised:
    """A detected frame. The grids have the shape (num_symbols, num_subcarriers).

    Attributes:
        symbols: Unbiased estimates from all channels, of the data subcarriers alone.
        gains: Proportional to the SNR on each subcarrier.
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
        self._carriers = np.zeros((5, active.size), np.float32)
        self._carriers[_NUMBER] = ofdm.subcarrier_numbers(active.size)
        self._carriers[_ACTIVE, active] = self._carriers[_DATA, data] = 1
        self._carriers[_LEAKAGE, 0] = not active[0]  # an empty DC holds the sender's LO leakage, learnt as a tone
        self._tones, self._data = tones.view(np.float32), data.astype(np.uint32)

    def __call__(self, grid: Samples, head: Samples, weights: Floats, constellation: Constellation) -> Equalised:
        """Detect `grid`, shape (num_channels, num_symbols, num_subcarriers), whose first symbols are `head`."""
        num_channels, num_symbols, size = grid.shape
        num_data = self._data.size
        symbols, gains = np.empty((num_symbols, num_data), np.complex64), np.empty((num_symbols, size), np.float32)
        wander, wanted = np.zeros((num_symbols, 2)), np.empty_like(grid)
        spacing = np.float32(constellation.spacing)
        error_energy = _equalise(
            (grid.view(np.float32), head.view(np.float32), self._tones, self._carriers, weights),
            self._data,
            (spacing, spacing * np.float32(constellation.num_levels - 1) / 2),
            np.zeros((_CHANNELS + 2 * num_channels, size), np.float32),
            (symbols.view(np.float32), gains, wander, wanted.view(np.float32)),
        )
        return Equalised(symbols, gains, wander, wanted, error_energy / max((num_symbols - len(head)) * num_data, 1))


@inner_kernel
def _equalise(
    inputs: tuple[Floats, Floats, Floats, Floats, Floats],
    data: NDArray[np.uint32],
    levels: Pair,
    work: Floats,
    outputs: tuple[Floats, Floats, NDArray[np.float64], Floats],
) -> float:
    """Complex arrays come as pairs of floats. Returns the error energy of the data symbols."""
    grid, head, tones, carriers, weights = inputs
    symbols, gains, wander, wanted = outputs
    size, number = carriers.shape[1], carriers[_NUMBER]
    phase_rate = slope_rate = jitter = error_energy = 0.0
    noise = 1e-30
    for m in range(len(gains)):
        in_head = m < len(head)
        known = head[m] if in_head else tones[m % len(tones)]
        unknown, gain = carriers[_NONE if in_head else _DATA], gains[m]
        _combine(grid, m, weights, work, gain)

        # The known subcarriers correct the predicted phase as far as they are to be trusted against the jitter seen.
        along, across = _match_known(work, gain, known, number, _turn(-phase_rate, -slope_rate))
        trust = 1.0 if in_head else jitter / (jitter + noise / (2 * abs(along) + 1e-30) + 1e-30)
        phase = phase_rate + trust * np.arctan2(across, along)

        # First decisions let every subcarrier measure the phase and the slope.
        w0, w1, w2, e0, e1 = _phase_errors(work, gain, known, unknown, number, levels, _turn(-phase, -slope_rate))
        slope = 0.0
        if m > 0 and w0 > 0:
            centre = np.float64(w1) / w0
            tilt = (e1 - centre * e0) / (w2 - centre * w1 + 1e-30) * min(m / 8, 1)
            phase += e0 / w0 - centre * tilt
            slope = min(max(slope_rate + tilt, -1 / size), 1 / size)
            wander[m, 0], wander[m, 1] = wander[m - 1, 0] + phase, wander[m - 1, 1] + slope
            jitter += ((phase - phase_rate) ** 2 - jitter) / min(m, _RATE_MEMORY)
            phase_rate += (phase - phase_rate) / min(m + 1, _RATE_MEMORY)
            slope_rate += (slope - slope_rate) / min(m + 4, _RATE_MEMORY)

        plain, weighted = _decide(work, gain, known, unknown, carriers, levels, _turn(-phase, -slope))
        for n in range(data.size):
            symbols[m, 2 * n], symbols[m, 2 * n + 1] = work[_Z, data[n]], work[_Z + 1, data[n]]
        error_energy += plain
        noise += (weighted - noise) / min(max(m, 1), _RATE_MEMORY)
        for c in range(len(grid)):
            _learn(grid[c, m], work, c, wanted[c, m])
    return error_energy


@inner_kernel
def _turn(phase: float, slope: float) -> Turn:
    return np.cos(np.float32(phase)), np.sin(np.float32(phase)), np.float32(slope)


@inner_kernel
def _phasor(turn: Turn, number: np.float32) -> Pair:
    """exp(j (phase + slope * number)), for a small second term."""
    angle = turn[2] * number
    square = angle * angle
    c = np.float32(1) - square * (np.float32(1 / 2) - square * np.float32(1 / 24))
    s = angle * (np.float32(1) - square * np.float32(1 / 6))
    return c * turn[0] - s * turn[1], c * turn[1] + s * turn[0]


@inner_kernel
def _nearest(value: np.float32, levels: Pair) -> np.float32:
    spacing, top = levels
    level = (np.floor(value / spacing) + np.float32(0.5)) * spacing
    level = level if level < top else top
    return level if level > -top else -top


@inner_kernel
def _combine(grid: Floats, m: int, weights: Floats, work: Floats, gain: Floats) -> None:
    """Maximum-ratio combining, not yet divided by the gain."""
    z_i, z_q = work[_Z], work[_Z + 1]
    for k in range(gain.size):
        z_i[k] = z_q[k] = 0
        gain[k] = 1e-30
    for c in range(len(grid)):
        y, h_i, h_q, weight = grid[c, m], work[_CHANNELS + 2 * c], work[_CHANNELS + 2 * c + 1], weights[c]
        for k in range(gain.size):
            a, b, y_i, y_q = h_i[k], h_q[k], y[2 * k], y[2 * k + 1]
            z_i[k] += weight * (a * y_i + b * y_q)
            z_q[k] += weight * (a * y_q - b * y_i)
            gain[k] += weight * (a * a + b * b)


@inner_kernel
def _match_known(work: Floats, gain: Floats, known: Floats, number: Floats, turn: Turn) -> Pair:
    """The inner product of the turned symbols with those that are known. It also divides them by their gains."""
    z_i, z_q = work[_Z], work[_Z + 1]
    along = across = np.float32(0)
    for k in range(gain.size):
        (c, s), i, q, scale = _phasor(turn, number[k]), z_i[k], z_q[k], np.float32(1) / gain[k]
        a, b = i * c - q * s, i * s + q * c
        along += a * known[2 * k] + b * known[2 * k + 1]
        across += b * known[2 * k] - a * known[2 * k + 1]
        z_i[k], z_q[k] = i * scale, q * scale
    return along, across


@inner_kernel
def _phase_errors(
    work: Floats, gain: Floats, known: Floats, unknown: Floats, number: Floats, levels: Pair, turn: Turn
) -> tuple[np.float32, ...]:
    """The moments of the weights and of the weighted phase errors, for a straight line across the band."""
    z_i, z_q = work[_Z], work[_Z + 1]
    w0 = w1 = w2 = e0 = e1 = np.float32(0)
    for k in range(gain.size):
        c, s = _phasor(turn, number[k])
        a, b = z_i[k] * c - z_q[k] * s, z_i[k] * s + z_q[k] * c
        d_i = known[2 * k] + unknown[k] * _nearest(a, levels)
        d_q = known[2 * k + 1] + unknown[k] * _nearest(b, levels)
        weight, miss = gain[k] * (d_i * d_i + d_q * d_q), gain[k] * (b * d_i - a * d_q)
        w0, w1, w2 = w0 + weight, w1 + weight * number[k], w2 + weight * number[k] * number[k]
        e0, e1 = e0 + miss, e1 + miss * number[k]
    return w0, w1, w2, e0, e1


@inner_kernel
def _decide(
    work: Floats, gain: Floats, known: Floats, unknown: Floats, carriers: Floats, levels: Pair, turn: Turn
) -> Pair:
    """Turn the symbols, and prepare `_learn`. Returns the data's error energy and the mean weighted error power."""
    number, active, leakage = carriers[_NUMBER], carriers[_ACTIVE], carriers[_LEAKAGE]
    z_i, z_q, s_i, s_q, t_i, t_q = work[_Z], work[_Z + 1], work[_SENT], work[_SENT + 1], work[_TURN], work[_TURN + 1]
    for k in range(gain.size):
        c, s = _phasor(turn, number[k])
        z_i[k], z_q[k], t_i[k], t_q[k] = z_i[k] * c - z_q[k] * s, z_i[k] * s + z_q[k] * c, c, -s
    plain = weighted = count = np.float32(0)
    for k in range(gain.size):
        a, b = z_i[k], z_q[k]
        d_i = known[2 * k] + unknown[k] * _nearest(a, levels)
        d_q = known[2 * k + 1] + unknown[k] * _nearest(b, levels)
        miss = active[k] * ((a - d_i) * (a - d_i) + (b - d_q) * (b - d_q))
        plain, weighted, count = plain + unknown[k] * miss, weighted + gain[k] * miss, count + active[k]
        s_i[k], s_q[k] = d_i + leakage[k], d_q
    learnt, pull, keep = work[_LEARNT], work[_PULL], work[_KEEP]
    tiny, memory = np.float32(1e-30), np.float32(_CHANNEL_MEMORY)
    unbias = np.float32(gain.size / (gain.size - 1))  # the phase and the slope are fitted to the symbol itself
    for k in range(gain.size):
        before, energy = learnt[k], s_i[k] * s_i[k] + s_q[k] * s_q[k]
        step = np.float32(1) / (before + energy + tiny)
        pull[k], keep[k] = step, np.sqrt(unbias * (before + tiny) * step)
        learnt[k] = before + energy if before < memory else memory
    return plain, weighted / count


@inner_kernel
def _learn(y: Floats, work: Floats, channel: int, wanted: Floats) -> None:
    """Turn one channel's response on to this symbol, and move it toward what the decisions show."""
    h_i, h_q = work[_CHANNELS + 2 * channel], work[_CHANNELS + 2 * channel + 1]
    e_i, e_q, s_i, s_q, t_i, t_q = work[_Z], work[_Z + 1], work[_SENT], work[_SENT + 1], work[_TURN], work[_TURN + 1]
    pull, keep = work[_PULL], work[_KEEP]
    for k in range(pull.size):
        a, b = h_i[k] * t_i[k] - h_q[k] * t_q[k], h_i[k] * t_q[k] + h_q[k] * t_i[k]
        c, d, step = s_i[k], s_q[k], pull[k]
        i, q = y[2 * k] - (a * c - b * d), y[2 * k + 1] - (a * d + b * c)
        e_i[k], e_q[k], h_i[k], h_q[k] = i, q, a + step * (i * c + q * d), b + step * (q * c - i * d)
    for k in range(pull.size):
        wanted[2 * k], wanted[2 * k + 1] = y[2 * k] - keep[k] * e_i[k], y[2 * k + 1] - keep[k] * e_q[k]
