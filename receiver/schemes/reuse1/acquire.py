"""Finding a frame in a stream, at any carrier offset.

The preamble's repetition gives the time roughly, and the offset but for a multiple of 2048 / 2120 subcarriers. The
preamble cannot give that multiple, since a Zadoff-Chu sequence one subcarrier up looks like one 15 samples late. So the
edges of the data's spectrum give a short list, and the first slot's pilots choose from it.
"""

import functools

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from captures.block import Samples
from receiver.linear import Matrix
from receiver.schemes.reuse1.estimate import delay_basis
from receiver.schemes.reuse1.grid import (
    RADIANS_A_SYMBOL,
    SIZE,
    SLOT_SAMPLES,
    SLOT_SYMBOLS,
    SUBCARRIERS,
    SYMBOL_SAMPLES,
    derotated,
    to_symbols,
)
from receiver.schemes.reuse1.pilots import UNKNOWNS_A_TOWER, Pilots
from receiver.schemes.reuse1.preamble import PREAMBLE_SAMPLES, SEQUENCE_LENGTH, Lock, analyse

LOOKAHEAD = PREAMBLE_SAMPLES + SLOT_SAMPLES + SYMBOL_SAMPLES
"""The samples from a candidate's start on that `lock_on` needs."""

_STRIDE = 8
_MIN_REPETITION = 0.075  # 3.5 standard deviations of what noise gives
_AMBIGUITY = SIZE / SYMBOL_SAMPLES
_SHORT_LIST = 4  # multiples on each side of a guess
_MAX_MISFIT = 0.7
_RETIMINGS = (-40, -32, -24, -16, -8, 8)
_CLEARLY_BETTER = 0.7


def candidates(samples: Samples) -> list[tuple[int, float]]:
    """The places where a symbol is repeated better than anywhere near, each with the offset that its turn gives."""
    count, lag = (samples.size - SYMBOL_SAMPLES) // _STRIDE, SYMBOL_SAMPLES // _STRIDE
    if count < lag:
        return []
    blocks = samples[: (count + lag) * _STRIDE].reshape(-1, _STRIDE)
    conjugates = blocks.conj()
    products = _moving_sum(np.einsum("ij,ij->i", conjugates[:-lag], blocks[lag:]), lag)
    energies = _moving_sum(np.einsum("ij,ij->i", conjugates, blocks), 2 * lag).real / 2
    repetition = abs(products) / (energies + 1e-9 * energies.max() + np.finfo(float).tiny)
    peaks = np.flatnonzero((repetition > _MIN_REPETITION) & (repetition == maximum_filter1d(repetition, 2 * lag + 1)))
    peaks = peaks[np.diff(peaks, prepend=-lag) >= lag]
    return [(int(peak) * _STRIDE, float(np.angle(products[peak])) / RADIANS_A_SYMBOL) for peak in peaks]


def lock_on(samples: Samples, start: int, fraction: float, pilots: Pilots) -> Lock | None:
    """The timing and the towers of a candidate; None unless both a preamble and its pilots are there."""
    guess = round((_band_centre(samples, start + PREAMBLE_SAMPLES) - fraction) / _AMBIGUITY)
    scored = []
    # Where noise or a neighbouring channel hides the band's edges, a small offset is still found.
    for multiple in (guess, 0) if abs(guess) > _SHORT_LIST // 2 else (guess,):
        if rough := analyse(samples, start, fraction + multiple * _AMBIGUITY):
            for cfo_step in _AMBIGUITY * np.arange(-_SHORT_LIST, _SHORT_LIST + 1):
                lock = rough.moved(round(cfo_step * SIZE / SEQUENCE_LENGTH))
                cfo = rough.towers.mean_cfo + cfo_step
                scored.append((_misfit(samples, lock, cfo, pilots), lock.start, cfo))
    if not scored or min(scored)[0] > _MAX_MISFIT:
        return None
    found = analyse(samples, *min(scored)[1:])
    return _retimed(samples, found, pilots) if found else None


def _retimed(samples: Samples, lock: Lock, pilots: Pilots) -> Lock:
    """Move the window if the pilots show paths outside it, such as those of a weak tower ahead of a strong one."""
    cfo = lock.towers.mean_cfo
    misfit, step = min((_misfit(samples, lock.moved(step), cfo, pilots), step) for step in _RETIMINGS)
    return lock.moved(step) if misfit < _CLEARLY_BETTER * _misfit(samples, lock, cfo, pilots) else lock


def _moving_sum(values: np.ndarray, length: int) -> Matrix:
    sums = np.concatenate([[0], np.cumsum(values, dtype=np.complex128)])
    return sums[length:] - sums[:-length]


def _band_centre(samples: Samples, slot_start: int) -> float:
    """The shift of the 240 subcarriers that hold the most, on a scale of dB so that fading matters little."""
    symbols = derotated(samples, slot_start, SLOT_SYMBOLS, 0).reshape(SLOT_SYMBOLS, -1)[:, -SIZE:]
    spectrum = (abs(scipy.fft.fft(symbols * np.hanning(SIZE).astype(np.float32))) ** 2).sum(axis=0, dtype=np.float64)
    levels = np.log(spectrum + 1e-4 * spectrum.max() + np.finfo(float).tiny)
    centre = int(uniform_filter1d(levels, SUBCARRIERS.size, mode="wrap").argmax())
    return (centre + SIZE // 2) % SIZE - SIZE // 2


def _misfit(samples: Samples, lock: Lock, cfo: float, pilots: Pilots) -> float:
    """The share of the first slot's pilots that no channels of the strongest towers explain, over that of noise."""
    count = max(2 * pilots.columns.size // (3 * UNKNOWNS_A_TOWER), 1)
    unexplained = _unexplained(pilots, tuple(sorted(lock.towers.strongest(count).numbers)))
    starts = lock.start + PREAMBLE_SAMPLES + pilots.symbols * SYMBOL_SAMPLES
    seen = np.stack([to_symbols(samples, start, 1, cfo, SUBCARRIERS[pilots.columns])[0] for start in starts])
    power = float(np.mean(abs(seen) ** 2))
    return float(np.mean(abs(seen[:, None] @ unexplained) ** 2)) / power if power else np.inf


@functools.lru_cache(maxsize=32)
def _unexplained(pilots: Pilots, numbers: tuple[int, ...]) -> Matrix:
    """For each pilot symbol, orthonormal columns that see nothing of these towers."""
    basis = delay_basis()[pilots.columns, :UNKNOWNS_A_TOWER]
    model = np.concatenate([pilots.values[number][..., None] * basis for number in numbers], axis=-1)
    return np.linalg.qr(model, mode="complete").Q[..., model.shape[-1] :].conj()
