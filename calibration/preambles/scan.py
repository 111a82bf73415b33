"""Going through a recording of any length and sample rate, a stretch at a time, for its preambles."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray

from calibration.preambles.detect import MARGIN, Indices, detect
from calibration.preambles.model import MAX_TAPS
from calibration.preambles.training import PREAMBLE_END, WINDOW_START
from calibration.preambles.whole import TIMES
from captures.recording import Recording
from receiver.linear import Matrix, Reals

CHANNEL_WIDTHS_HZ = (20e6, 10e6, 5e6)
MAX_OVERSAMPLING = 32

_STRETCH = 1 << 15
_FIRST_USED, _LAST_USED = WINDOW_START - MAX_TAPS + 1, int(TIMES[-1])
_FILTER_REACH = 16  # enough for 60 dB between the outermost subcarrier and what would fold onto it


@dataclass(frozen=True)
class Found:
    """The preambles in one stretch of one channel.

    Attributes:
        stretch: Its first sample in the recording, and one past its last.
        starts: In the recording's samples.
        samples: At 64 samples to a symbol, shape (num_packets, 320).
        cfo: Rough, in radians to one of those samples.
        unbroken: Whether each is clear of the recording's gaps.
    """

    channel: int
    stretch: tuple[int, int]
    starts: Indices
    samples: Matrix
    cfo: Reals
    unbroken: NDArray[np.bool_]


def oversamplings(sample_rate_hz: float) -> list[Fraction]:
    """The sample rate over each channel width to look for: the standard's, and then those that laboratories use."""
    standard = [Fraction(sample_rate_hz / width).limit_denominator(500) for width in CHANNEL_WIDTHS_HZ]
    ratios = [*standard, Fraction(1), Fraction(2), Fraction(4)]
    return [ratio for ratio in dict.fromkeys(ratios) if 1 <= ratio <= MAX_OVERSAMPLING]


def scan(recording: Recording, oversampling: Fraction) -> Iterator[Found]:
    """Yield the preambles of which the recording holds all that the estimators use."""
    ratio, length = float(oversampling), int(recording.num_samples / oversampling)
    edges = np.sort([edge for gap in recording.gaps for edge in (gap.start, gap.end)])
    for first in range(-_FIRST_USED, length - _LAST_USED, _STRETCH):
        stop = min(first + _STRETCH, length - _LAST_USED)
        stretch = max(round(first * ratio), 0), round((stop + PREAMBLE_END) * ratio)
        for channel, row in enumerate(_resampled(recording, oversampling, first - MARGIN, stop + MARGIN)):
            seen = detect(row)
            own = (seen.starts >= MARGIN) & (seen.starts < MARGIN + stop - first)
            if own.any():
                starts = np.rint((seen.starts[own] + first - MARGIN) * ratio).astype(np.intp)
                before, after = (np.searchsorted(edges, starts + ratio * end) for end in (_FIRST_USED, _LAST_USED))
                samples = row[seen.starts[own, None] + np.arange(PREAMBLE_END)]
                yield Found(channel, stretch, starts, samples, seen.cfo[own], before == after)


def _resampled(recording: Recording, oversampling: Fraction, start: int, stop: int) -> Matrix:
    """Samples at the channel's own rate. The filter is real, so it leaves the ratio of image to signal as it is."""
    if oversampling == 1:
        return _padded(recording, start, stop)
    from scipy.signal import resample_poly  # slow to import, and most captures do not need it

    down, up = oversampling.as_integer_ratio()
    first, last = (start - _FILTER_REACH) // up, (stop + _FILTER_REACH) // up + 1
    samples = _padded(recording, first * down, last * down)
    mean = samples.mean(axis=1, keepdims=True)  # A strong DC would pick up the ripple between the filter's phases.
    resampled = resample_poly(samples - mean, up, down, axis=1, window=_low_pass(down))
    return resampled[:, start - first * up : stop - first * up] + mean


@cache
def _low_pass(down: int) -> Reals:
    times = np.arange(-_FILTER_REACH * down, _FILTER_REACH * down + 1)
    taps = np.sinc(times / down) * np.kaiser(times.size, 5.65)
    return taps / taps.sum()


def _padded(recording: Recording, start: int, stop: int) -> Matrix:
    """Beyond its ends, a recording is taken to stay at its DC."""
    samples = recording.read(max(start, 0), stop).astype(np.complex128)
    return np.pad(samples, ((0, 0), (max(-start, 0), max(stop - recording.num_samples, 0))), "mean")
