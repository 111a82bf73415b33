"""Finding preambles in a stream, with no knowledge of the level, the DC, the offset or what lies between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from captures.block import Samples
from receiver.linear import Matrix, least_squares
from receiver.schemes.ijep import estimate
from receiver.schemes.ijep.frame import Format

MAX_OFFSET_SUBCARRIERS = 15

_MIN_REPETITION = 0.55  # a preamble reaches this at an SNR of about 3 dB
_MAX_LATER_REPETITION = 0.75  # of the preamble's: a tone or a training field goes on repeating, and data does not
_FALSE_FIT = 1e-9
_NUDGES = np.arange(-2, 3)
_EARLY_HARM = 3  # a tap before the symbol brings in the next one, which has not yet been decided


@dataclass(frozen=True)
class Lock:
    """A preamble that was found.

    Attributes:
        start: The frame's first sample, placed so that the prefix covers the channel's strongest part.
        lead: How many of the channel's taps come before that.
        centre: The time n at which the channel's phase holds.
        cfo: In subcarriers.
        dc: Shape (rx_antennas, 1).
    """

    start: int
    lead: int
    centre: float
    cfo: float
    channel: Matrix
    dc: Matrix
    noise_power: float


class Synchroniser:
    """The equal halves give rough timing, and the offset but for an even number of subcarriers.

    The sequences then give that number and the delay, and the trimmed estimator the rest.
    """

    def __init__(self, layout: Format, taps: int) -> None:
        self._layout, self._size, self._half = layout, layout.subcarriers, layout.subcarriers // 2
        self._fit = estimate.trimmed(layout, taps)
        self._even_offsets = np.arange(1 - MAX_OFFSET_SUBCARRIERS, MAX_OFFSET_SUBCARRIERS, 2)
        times = np.arange(self._half)
        self._even_turns = np.exp(-2j * np.pi * np.outer(self._even_offsets, times) / self._size).astype(np.complex64)
        self._delays = times - self._half // 2 - layout.prefix // 2
        bases = [np.linalg.qr(estimate.convolution_matrix(layout, taps, times - delay))[0] for delay in self._delays]
        self._bases = np.concatenate(bases, axis=1).conj().astype(np.complex64)
        # What a fit leaves of an unrelated white signal has a beta distribution. The antennas may all hear the same.
        samples, unknowns = self._fit.design.shape
        least_left = special.betaincinv(samples - unknowns, unknowns, _FALSE_FIT)
        self._max_misfit = least_left * samples / (samples - unknowns)
        off_centre = np.arange(taps) - np.arange(-layout.prefix, taps)[:, None] - layout.prefix / 2
        outside = np.maximum(abs(off_centre) - layout.prefix / 2, 0)
        self._harm = outside * np.where(off_centre < 0, _EARLY_HARM, 1) + 0.01 * abs(off_centre)

    @property
    def reach(self) -> int:
        """A preamble is found only if it starts this far before the end of the samples."""
        return 3 * self._layout.symbol_samples

    def locks(self, samples: Samples, first: int, stop: int) -> Iterator[Lock]:
        """The preambles that start from about `first` to about `stop`, in order."""
        first = max(first, self._size // 2 + self._layout.prefix)
        symbol = self._layout.symbol_samples
        repetition = _repetition(samples[:, first : stop + 2 * symbol], self._half)
        strength = abs(repetition[:-symbol])
        strength[abs(repetition[symbol:]) > _MAX_LATER_REPETITION * strength] = 0
        is_peak = (strength > _MIN_REPETITION) & (strength == ndimage.maximum_filter1d(strength, self._half + 1))
        for peak in np.flatnonzero(is_peak):
            if lock := self._examine(samples, first + int(peak), float(np.angle(repetition[peak])) / np.pi):
                yield lock

    def _examine(self, samples: Samples, peak: int, fraction: float) -> Lock | None:
        symbol, prefix = self._layout.symbol_samples, self._layout.prefix
        dc = samples[:, peak : peak + 2 * symbol].mean(axis=1, keepdims=True, dtype=np.complex128)
        delay, coarse = self._coarse(samples[:, peak : peak + self._size] - dc, fraction)
        starts = np.maximum(peak + delay - prefix + _NUDGES, 0)
        turn = np.exp(-2j * np.pi * coarse * (np.arange(symbol) - prefix) / self._size)
        tries = np.stack([samples[:, start : start + symbol] for start in starts])
        rough = self._fit.estimate((tries - dc) * turn, np.zeros(starts.size))
        best = np.argmin(rough.noise_power)

        dc = self._dc(tries[best], coarse + rough.cfo[best])
        centred = tries[best] - dc
        found = self._fit.estimate(centred * turn, rough.cfo[best])
        if not found.noise_power < self._max_misfit * np.mean(abs(self._fit.window(centred)) ** 2):
            return None
        shift = int(np.argmin(self._harm @ np.sum(abs(found.channel) ** 2, axis=(0, 1)))) - prefix
        cfo = coarse + float(found.cfo)
        channel = found.channel * np.exp(2j * np.pi * cfo * shift / self._size)
        channel = np.pad(channel, [(0, 0), (0, 0), (max(-shift, 0), 0)])
        start, centre = int(starts[best]) + shift, found.centre - shift
        return Lock(start, max(shift, 0), centre, cfo, channel, dc, float(found.noise_power))

    def _coarse(self, preamble: Matrix, fraction: float) -> tuple[int, float]:
        """The delay and the offset at which a channel of the given length explains the most."""
        steady = preamble * np.exp(-2j * np.pi * fraction * np.arange(self._size) / self._size)
        folded = steady[:, : self._half] + steady[:, self._half :]
        tries = (folded / abs(folded).max()).astype(np.complex64)[:, None] * self._even_turns
        parts = (tries.reshape(-1, self._half) @ self._bases).view(np.float32)
        parts = parts.reshape(len(preamble), self._even_offsets.size, self._delays.size, -1)
        explained = np.einsum("jodp,jodp->od", parts, parts)
        offset, delay = np.unravel_index(np.argmax(explained), explained.shape)
        return int(self._delays[delay]), fraction + float(self._even_offsets[offset])

    def _dc(self, preamble: Samples, cfo: float) -> Matrix:
        """Fitted together with the channel, because the preamble has a mean of its own."""
        rows = np.vstack([self._fit.design.T * self._fit.turn(np.array(cfo)), np.ones(self._fit.times.size)])
        return least_squares(rows, self._fit.window(preamble))[:, -1:]


def _repetition(samples: Samples, half: int) -> NDArray[np.complex128]:
    """From each sample on, the correlation coefficient of two successive halves, each less its mean."""

    def sums(values: NDArray[np.inexact]) -> NDArray[np.inexact]:
        totals = np.cumsum(values, axis=-1)
        return np.concatenate([totals[..., half - 1 : half], totals[..., half:] - totals[..., :-half]], axis=-1)

    y = samples.astype(np.complex128)
    totals, powers = sums(y), (y.real**2 + y.imag**2).sum(axis=0)
    energies = sums(powers) - (totals.real**2 + totals.imag**2).sum(axis=0) / half
    products = sums((y[:, :-half].conj() * y[:, half:]).sum(axis=0))
    products -= (totals[:, :-half].conj() * totals[:, half:]).sum(axis=0) / half
    rounding = 1e-13 * powers.sum() + np.finfo(float).tiny
    return products / ((abs(energies[:-half]) + abs(energies[half:])) / 2 + rounding)
