"""Decoding a frame that was found in a stream.

A real channel has no last tap: filters, and a delay that is not a whole number of samples, give it tails on both
sides. The preamble is too short to measure them, so the frame's own decisions serve as a longer training sequence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from captures.block import Samples
from receiver import ofdm
from receiver.linear import solve_normal
from receiver.schemes.ijep.detect import Detection, Tracker, detect
from receiver.schemes.ijep.frame import Format
from receiver.schemes.ijep.sync import Lock

_WANDER = 0.5
_TAIL_TAPS = 16
_SAMPLES_A_TAP = 8
_SIGNIFICANCE = 3.0  # a tap's power over its estimate's variance, averaged over the links
_RIDGE = 1e-5
_SETTLED = 0.002  # the share of decisions that a pass may change and still be the last
_MAX_RATIO = 10.0  # so that one spur does not decide a spectrum's match
_MAX_MISMATCH = 0.3
_MIN_LAST_POWER = 0.25


@dataclass(frozen=True)
class Decoded:
    """
    Attributes:
        cfo: In subcarriers, from the whole frame.
        wanted: The frame as it would have been received with no noise or DC.
        noise_power: What that leaves of the samples.
    """

    detection: Detection
    cfo: float
    wanted: Samples
    noise_power: float


@dataclass(frozen=True)
class _Refit:
    channel: Samples
    lead: int
    wanted: Samples
    steady: Samples
    noise_power: float


def is_whole_frame(layout: Format, samples: Samples, lock: Lock) -> bool:
    """Whether what follows the preamble has the spectrum that its channel predicts, and lasts to the end."""
    steady = ofdm.shift((samples - lock.dc).astype(np.complex64), -lock.cfo / layout.subcarriers)
    powers = abs(ofdm.demodulate(steady, layout.subcarriers, layout.prefix)[:, 1:, layout.active]) ** 2
    gains = abs(np.fft.fft(lock.channel, layout.subcarriers)[..., layout.active]) ** 2
    expected = layout.data_amplitude**2 * gains.sum(axis=1) + lock.noise_power
    expected += 0.03 * expected.mean()  # what the short prefix spreads into the fades
    ratios = np.clip(powers.mean(axis=1) / expected, 1 / _MAX_RATIO**2, _MAX_RATIO)
    mismatch = np.mean(ratios - 1 - np.log(ratios))  # Itakura and Saito's distance
    lasts = powers[:, -1].mean() > _MIN_LAST_POWER * expected.mean()
    return bool(lasts and mismatch < _MAX_MISMATCH + 1 / layout.data_symbols)


def decode(layout: Format, samples: Samples, lock: Lock, rounds: int, passes: int) -> Decoded:
    """Decide with the preamble's estimates, then up to `passes` times more with a channel fitted to the decisions."""
    times = np.arange(layout.frame_samples) - layout.prefix
    phase = 2 * np.pi * lock.cfo * times / layout.subcarriers
    centred = (samples - lock.dc).astype(np.complex64)
    tracker = Tracker(lock.centre, _WANDER)
    steady = centred * _phasor(-phase)
    detection = detect(layout, steady, lock.channel, rounds, tracker=tracker, erasure=True, lead=lock.lead)
    for done in range(max(passes, 1)):
        phase = phase + _phase_track(layout, lock.centre, detection.phases_rad, times)
        fit = _refit(layout, centred, _phasor(phase), detection.symbols, lock)
        if done == passes:
            break
        earlier = detection.symbols
        detection = detect(layout, fit.steady, fit.channel, rounds, erasure=True, lead=fit.lead, guess=earlier)
        if np.mean(detection.symbols != earlier) <= _SETTLED:
            break
    cfo = (phase[-1] - phase[0]) / (times.size - 1) * layout.subcarriers / (2 * np.pi)
    return Decoded(detection, float(cfo), fit.wanted, fit.noise_power)


def _phase_track(
    layout: Format, centre: float, phases_rad: NDArray[np.float64], times: NDArray[np.int_]
) -> NDArray[np.float64]:
    """A line through the preamble's phase, and each symbol's departure from it."""
    middles = np.arange(1, 1 + layout.data_symbols) * layout.symbol_samples + (layout.subcarriers - 1) / 2
    distances, phases = np.append(0, middles - centre), np.append(0, phases_rad)
    slope = distances @ phases / (distances @ distances)
    return slope * (times - centre) + np.interp(times - centre, distances, phases - slope * distances)


def _refit(layout: Format, samples: Samples, turn: Samples, symbols: Samples, lock: Lock) -> _Refit:
    """Least squares for the channel with its tails, for our DC, and for the sender's, which turns with its carrier."""
    size, antennas = layout.frame_samples, layout.tx_antennas
    tail = min(_TAIL_TAPS, layout.subcarriers // 4, size // (2 * _SAMPLES_A_TAP * antennas))
    lead = max(lock.lead, tail)
    last = max(lock.channel.shape[-1] - 1 - lock.lead, layout.prefix + tail)
    taps = lead + last + 1
    sent = np.pad(layout.modulate(symbols), [(0, 0), (last, lead)])
    rows = np.empty((antennas * taps + 2, size), np.complex64)
    rows[:-2].reshape(antennas, taps, size)[...] = sliding_window_view(sent, size, axis=1)[:, ::-1]
    rows[-2], rows[-1] = 1, turn.conj()

    inside = slice(last, size - lead)  # the neighbouring frames reach the rest
    steady, conjugate = samples * turn.conj(), rows[:, inside].conj()
    gram = (conjugate @ rows[:, inside].T).astype(np.complex128)
    weights = solve_normal(gram, conjugate @ steady[:, inside].T, _RIDGE).T.astype(np.complex64)
    wanted = weights[:, :-2] @ rows[:-2]
    steady -= weights[:, -2:] @ rows[-2:]
    noise_power = float(np.mean(abs(steady - wanted)[:, inside] ** 2))

    channel = weights[:, :-2].reshape(len(samples), antennas, taps)
    kept = np.mean(abs(channel) ** 2, axis=(0, 1)) > _SIGNIFICANCE * noise_power / gram[0, 0].real
    kept[lead] = True
    first, final = np.flatnonzero(kept)[[0, -1]]
    return _Refit(channel[..., first : final + 1], int(lead - first), wanted * turn, steady, noise_power)


def _phasor(phase_rad: NDArray[np.float64]) -> Samples:
    return np.exp(1j * phase_rad).astype(np.complex64)
