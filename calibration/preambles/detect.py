"""Finding preambles: the short field's repetition proposes them, and the long field times and confirms them.

Every test is a ratio of powers with the local mean taken out, so neither the level nor DC matters.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d

from calibration.preambles.model import energy, inner
from calibration.preambles.training import FFT_SIZE, PREAMBLE_END, SHORT_END, SHORT_PERIOD, preamble_tones, rotation
from receiver.linear import Matrix, Reals

Indices = NDArray[np.intp]

MARGIN = 640
"""Samples at each end of a stretch in which a preamble may be missed."""

_PERIODS_SUMMED = 6
_EARLIEST, _LATEST = -96, 48  # where a packet may start, from the run of periods that proposed it
_LONG_FIELD = preamble_tones(np.arange(SHORT_END, PREAMBLE_END)).sum(axis=1)
_SHORT_HALVES, _LONG_BODY = (np.arange(8, 96), np.arange(72, 152)), np.arange(176, 312)
_LONG_SYMBOLS = np.arange(PREAMBLE_END - 2 * FFT_SIZE, PREAMBLE_END)

_LEAST_REPETITION = 0.35  # a clean field gives SNR / (1 + SNR), and noise about 0.1
_SURE_REPETITION = 0.8  # a long field this clean vouches for a short one whose head is spoilt
_LEAST_MATCH = 0.1  # the strongest path's share of the power; noise and data give 0.007 on average
_LEAST_MATCH_RATIO = 0.25  # between the two long symbols
_CLEARLY_LESS = 0.7
_TINY = 1e-200


@dataclass(frozen=True)
class Detections:
    """The first sample of each preamble, as its strongest path has it, and a rough CFO."""

    starts: Indices
    cfo: Reals


def detect(samples: Matrix) -> Detections:
    """The preambles in one channel's samples, in order, with a CFO within ±2 subcarriers."""
    places, cfo = _repeating_runs(samples)
    starts, match = _timed(samples, places, cfo)
    confirmed, cfo = _confirmed(samples, starts, cfo)
    confirmed &= match > _LEAST_MATCH
    starts, cfo, match = starts[confirmed], cfo[confirmed], match[confirmed]
    best = _best_of_neighbours(starts, match)
    return Detections(starts[best], cfo[best])


def _repeating_runs(samples: Matrix) -> tuple[Indices, Reals]:
    periods = _centred(samples[: samples.size // SHORT_PERIOD * SHORT_PERIOD].reshape(-1, SHORT_PERIOD))
    run = np.ones(_PERIODS_SUMMED)
    products = np.convolve(inner(periods[:-1], periods[1:]), run, "valid")
    energies = np.convolve(energy(periods), run, "valid")
    repetition = abs(products) / (np.sqrt(energies[:-1] * energies[1:]) + _TINY)
    peaks = np.flatnonzero((repetition > _LEAST_REPETITION) & (repetition == maximum_filter1d(repetition, 7)))
    places = peaks * SHORT_PERIOD
    inside = (places + _EARLIEST >= 0) & (places + _LATEST + PREAMBLE_END <= samples.size)
    return places[inside], np.angle(products[peaks[inside]]) / SHORT_PERIOD


def _timed(samples: Matrix, places: Indices, cfo: Reals) -> tuple[Indices, Reals]:
    """The start near each place at which the long field matches best, and the share of the power that matches."""
    times = np.arange(_EARLIEST + SHORT_END, _LATEST + PREAMBLE_END)
    stretches = _derotated(samples, places, cfo, times)
    size, shifts = fft.next_fast_len(times.size), _LATEST - _EARLIEST + 1
    matched = abs(fft.ifft(fft.fft(stretches, size) * fft.fft(_LONG_FIELD, size).conj())[:, :shifts]) ** 2
    energies = sliding_window_view(abs(stretches) ** 2, _LONG_FIELD.size, axis=1).sum(axis=-1)
    match = matched / (_LONG_FIELD.size * (energies + 1e-9 * energies.max(axis=1, keepdims=True)) + _TINY)
    return places + _EARLIEST + match.argmax(axis=1), match.max(axis=1)


def _confirmed(samples: Matrix, starts: Indices, cfo: Reals) -> tuple[NDArray[np.bool_], Reals]:
    """Whether both fields repeat as they should, and the CFO as the long one refines it.

    The second training of an 802.11n packet fails, for its short field is half as long and its long symbol comes once.
    So does a comb of tones, which goes on repeating after 16 samples.
    """
    head, tail = (abs(_repetition(_derotated(samples, starts, cfo, times), SHORT_PERIOD)) for times in _SHORT_HALVES)
    long = _derotated(samples, starts, cfo, _LONG_BODY)
    of_long = _repetition(long, FFT_SIZE)
    symbols = _derotated(samples, starts, cfo, _LONG_SYMBOLS).reshape(-1, 2, FFT_SIZE)
    matches = abs(symbols @ _LONG_FIELD[-FFT_SIZE:].conj()) ** 2 / (energy(symbols) + _TINY)
    confirmed = (
        (np.minimum(tail, abs(of_long)) > _LEAST_REPETITION)
        & ((head > _LEAST_REPETITION) | (abs(of_long) > _SURE_REPETITION))
        & (matches.min(axis=1) > _LEAST_MATCH_RATIO * matches.max(axis=1))
        & (abs(_repetition(long, SHORT_PERIOD)) < _CLEARLY_LESS * abs(of_long))
    )
    return confirmed, cfo + np.angle(of_long) / FFT_SIZE


def _best_of_neighbours(starts: Indices, match: Reals) -> list[int]:
    """The indices, by start, that are left when preambles that overlap by half give way to the best of them."""
    kept: list[int] = []
    for index in np.argsort(starts, kind="stable").tolist():
        if not kept or starts[index] - starts[kept[-1]] >= SHORT_END:
            kept.append(index)
        elif match[index] > match[kept[-1]]:
            kept[-1] = index
    return kept


def _repetition(rows: Matrix, lag: int) -> Matrix:
    early, late = rows[:, :-lag], rows[:, lag:]
    return inner(early, late) / (np.sqrt(energy(early) * energy(late)) + _TINY)


def _derotated(samples: Matrix, starts: Indices, cfo: Reals, times: Indices) -> Matrix:
    return _centred(samples[starts[:, None] + times]) * rotation(-cfo, times)


def _centred(rows: Matrix) -> Matrix:
    return rows - rows.mean(axis=-1, keepdims=True)
