"""Finding a known transmission in a capture, at any delay and any carrier offset, sent once or in a loop.

The search treats the transmission as a loop. What was sent only once, or broke off, then matches over a part of the
capture, and that part is what is returned.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from calibration.checks import MIN_SAMPLES
from captures.block import Samples

_PRODUCT_LAGS = (0, 1, 2)
_EXCERPT_SAMPLES = 1 << 14
_SLIP_SAMPLES = 32  # how far the delay may drift from one end of the match to the other, each way
_LEAST_SHARE = 0.15  # of the excerpt's power that the transmission must explain, beyond chance


@dataclass(frozen=True)
class Match:
    """From `start` to `stop`, received sample n holds sample n - delay of the loop, turned by 2π cfo n."""

    start: int
    stop: int
    delay: int
    cfo: float


def looped(x: Samples, start: int, stop: int) -> Samples:
    return np.take(x, np.arange(start, stop), axis=-1, mode="wrap")


def longest_run(flags: NDArray[np.bool_]) -> tuple[int, int]:
    """The start and the end of the longest run of true values."""
    runs = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()
    start, end = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
    return start, end


def find_transmission(y: Samples, x: Samples) -> Match | None:
    """Search one received channel, shape (num_samples,), for x of shape (tx_channels, period)."""
    y, x = _normalised(y - y.mean()), _normalised(x)
    rough_delay = _delay_at_any_cfo(y, x)
    sent = looped(x, -rough_delay, y.size - rough_delay)
    product = _derotated(y, _cfo(y, sent)) * sent.conj()
    # A short transmission that was sent once would be lost in a long excerpt.
    for length in (_EXCERPT_SAMPLES, int(np.clip(x.shape[1], MIN_SAMPLES, _EXCERPT_SAMPLES // 2))):
        first = _best_excerpt(product, length)
        share, delay, cfo = _lock_on(y[first : first + length], x, rough_delay - first)
        if share >= _LEAST_SHARE:
            start, stop = _matching_span(_derotated(y, cfo), x, first + delay)
            return Match(start, stop, first + delay, cfo) if stop - start >= MIN_SAMPLES else None
    return None


def _lock_on(y: Samples, x: Samples, rough_delay: int) -> tuple[float, int, float]:
    """The share of y that the loop explains, with the delay and the offset at which it does."""

    def sent(delay: int) -> Samples:
        return looped(x, -delay, y.size - delay)

    # Tones and chirps match at many pairs of delay and offset, so each offset gets its own best delay.
    trials = []
    for guess in (0.0, _cfo(y, sent(rough_delay)), _cfo_of_spectra(y, sent(rough_delay))):
        delay = int(np.argmax(_circular_match(_derotated(y, guess), x)))
        cfo = _cfo(y, sent(delay))
        trials.append((_explained_share(_derotated(y, cfo), sent(delay)), delay, cfo))
    best = max(share for share, _, _ in trials)
    return next(trial for trial in trials if trial[0] >= best - 0.05 * abs(1 - best))


def _delay_at_any_cfo(y: Samples, x: Samples) -> int:
    """In y[n] conj(y[n - k]), a carrier offset is only a constant phase."""
    score = np.zeros(x.shape[1])
    for lag in _PRODUCT_LAGS:
        of_y, of_x = (s * np.roll(s, lag, axis=-1).conj() for s in (y, x))
        score += _circular_match(of_y - of_y.mean(), of_x - of_x.mean(axis=1, keepdims=True))
    return int(np.argmax(score))


def _circular_match(y: Samples, x: Samples) -> NDArray[np.float32]:
    """The squared correlation with the loop at every delay."""
    period = x.shape[1]
    folded = np.pad(y, (0, -y.size % period)).reshape(-1, period).sum(axis=0)
    return (abs(scipy.fft.ifft(scipy.fft.fft(folded) * scipy.fft.fft(x).conj())) ** 2).sum(axis=0)


def _cfo(y: Samples, x: Samples) -> float:
    size = scipy.fft.next_fast_len(max(2 * y.size, 8 * _EXCERPT_SAMPLES))
    return _peak_frequency((abs(scipy.fft.fft(y * x.conj(), size)) ** 2).sum(axis=0))


def _cfo_of_spectra(y: Samples, x: Samples) -> float:
    """The shift that lays the sent spectrum on the received one, whatever the channel did to the phases."""
    window, size = np.hanning(y.size), scipy.fft.next_fast_len(2 * y.size)
    of_y, of_x = (scipy.fft.rfft(abs(scipy.fft.fft(s * window, size))) for s in (y, x))
    return _peak_frequency(scipy.fft.irfft(of_y * of_x.sum(axis=0).conj(), size))


def _peak_frequency(power: NDArray[np.floating]) -> float:
    return (int(np.argmax(power)) / power.size + 0.5) % 1 - 0.5


def _best_excerpt(product: Samples, length: int) -> int:
    """Where the `length` samples begin over which y conj(x), shape (tx_channels, n), adds up best."""
    block, count = 64, product.shape[1]
    sums = product[:, : count // block * block].reshape(len(product), -1, block).sum(axis=2)
    match = uniform_filter1d((abs(sums) ** 2).sum(axis=0), length // block, mode="constant")
    return int(np.clip(np.argmax(match) * block - length // 2, 0, max(count - length, 0)))


def _explained_share(y: Samples, x: Samples) -> float:
    """The share of y's power that a gain for each of some bands explains, less what chance would."""
    num_bands = int(np.clip(y.size // 64, 4, 32))
    of_y, of_x = (scipy.fft.fft(s[..., : y.size // num_bands * num_bands]) for s in (y, x))
    of_y, of_x = of_y.reshape(num_bands, -1), of_x.reshape(len(x), num_bands, -1)
    energies = (abs(of_x) ** 2).sum(axis=2, dtype=np.float64)
    explained = abs((of_y * of_x.conj()).sum(axis=2)) ** 2 / (energies + 1e-3 * energies.mean() + 1e-30)
    return float(explained.sum() / ((abs(of_y) ** 2).sum() + 1e-30) - len(x) * num_bands / y.size)


def _matching_span(y: Samples, x: Samples, delay: int) -> tuple[int, int]:
    """The run of matching blocks that holds most of the transmission. Its pauses do not end a run."""
    period = x.shape[1]
    block = int(np.clip(min(period, y.size) // 4, 64, 2048))
    count, width = y.size // block, block + 2 * _SLIP_SAMPLES
    received = y[: count * block].reshape(count, block)
    wide = looped(x, -delay - _SLIP_SAMPLES, count * block - delay + _SLIP_SAMPLES)
    sent = sliding_window_view(wide, width, axis=1)[:, ::block]
    match = scipy.fft.ifft(scipy.fft.fft(sent) * scipy.fft.fft(received, width).conj())[..., : 2 * _SLIP_SAMPLES + 1]
    energy = (abs(sent[..., _SLIP_SAMPLES:-_SLIP_SAMPLES]) ** 2).sum(axis=(0, 2))
    active = np.flatnonzero(energy > 0.1 * energy.mean())
    if not active.size:
        return 0, 0
    profiles = (abs(match[:, active]) ** 2).sum(axis=0)
    scale = (abs(sent) ** 2).sum(axis=(0, 2)) * (abs(received) ** 2).sum(axis=1) + 1e-30
    coherence = median_filter(profiles.max(axis=1) / scale[active], 3, mode="nearest")
    first, end = longest_run((coherence > 0.4 * coherence.max()) & ~_jumps(profiles))
    if first == end:
        return 0, 0

    def edge(index: int, inwards: int) -> int:
        """An end of the transmission if one is near; otherwise the break lies somewhere in the last block."""
        seam = delay + round((index - delay) / period) * period
        return int(np.clip(seam if abs(seam - index) <= block <= period else index + inwards * block, 0, y.size))

    start = edge(int(active[first]) * block, 1) if first else 0
    return start, edge(int(active[end - 1] + 1) * block, -1) if end < active.size else y.size


def _jumps(profiles: NDArray[np.float32]) -> NDArray[np.bool_]:
    """The blocks across which the power against delay changes, as it does when a few samples are lost."""
    unit = profiles / (np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-30)
    likeness = np.ones(len(unit))
    likeness[1:-1] = (unit[:-2] * unit[2:]).sum(axis=1)
    return likeness < 0.4 * np.median(likeness)


def _derotated(y: Samples, cfo: float) -> Samples:
    return y * np.exp(-2j * np.pi * cfo * np.arange(y.size)).astype(np.complex64)


def _normalised(samples: Samples) -> Samples:
    return samples / np.float32(np.sqrt(np.mean(abs(samples).astype(np.float64) ** 2)))
