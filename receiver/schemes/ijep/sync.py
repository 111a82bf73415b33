"""Finding preambles in a stream, with no knowledge of the level, the DC, the offset or what lies between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from captures.block import Samples
from receiver.linear import Matrix, least_squares, solve_normal
from receiver.schemes.ijep import estimate
from receiver.schemes.ijep.frame import Format

MAX_OFFSET_SUBCARRIERS = 15

_MIN_REPETITION = 0.55  # a preamble reaches this at an SNR of about 3 dB
_MAX_LATER_REPETITION = 0.75  # of the preamble's: a tone or a training field goes on repeating, and data does not
_MIN_EVEN_SHARE = 0.65
_FALSE_FIT = 1e-9
_MAX_TAILS = 0.05  # of the power; a delay of half a sample leaves up to 0.02
_SHRINK_ROUNDS = 3
_NUDGES = np.arange(-2, 3)
_EARLY_HARM = 2  # a tap before the symbol brings in the next one, which has not yet been decided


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
        self._delays = times - self._half // 2 + layout.prefix // 2
        bases = [np.linalg.qr(estimate.convolution_matrix(layout, taps, times - delay))[0] for delay in self._delays]
        self._bases = np.concatenate(bases, axis=1).conj().astype(np.complex64)
        # What a fit leaves of an unrelated white signal has a beta distribution. The antennas may all hear the same.
        samples, unknowns = self._fit.design.shape
        least_left = special.betaincinv(samples - unknowns, unknowns, _FALSE_FIT)
        self._max_misfit = least_left * samples / (samples - unknowns)
        off_centre = np.arange(taps) - np.arange(-layout.prefix, taps)[:, None] - layout.prefix / 2
        outside = np.maximum(abs(off_centre) - layout.prefix / 2, 0)
        self._harm = outside * np.where(off_centre < 0, _EARLY_HARM, 1) + 0.01 * abs(off_centre)

    def locks(self, samples: Samples, stop: int) -> Iterator[Lock]:
        """The preambles that start from half a symbol in to about `stop`, which three symbols must follow."""
        first = self._half + self._layout.prefix
        symbol = self._layout.symbol_samples
        repetition = _repetition(samples[:, first : stop + 2 * symbol], self._half)
        strength = abs(repetition[:-symbol])
        strength[abs(repetition[symbol:]) > _MAX_LATER_REPETITION * strength] = 0
        is_peak = (strength > _MIN_REPETITION) & (strength == ndimage.maximum_filter1d(strength, self._size + 1))
        for peak in np.flatnonzero(is_peak):
            if lock := self._examine(samples, first + int(peak), repetition[peak]):
                yield lock

    def _examine(self, samples: Samples, peak: int, repetition: complex) -> Lock | None:
        fraction = float(np.angle(repetition)) / np.pi
        symbol, prefix = self._layout.symbol_samples, self._layout.prefix
        dc = samples[:, peak : peak + 2 * symbol].mean(axis=1, keepdims=True, dtype=np.complex128)
        halves = (samples[:, peak : peak + self._size] - dc) * self._turn(fraction)[prefix:]
        if _even_share(halves) < _MIN_EVEN_SHARE:
            return None
        delay, whole = self._delay_and_offset(halves[:, : self._half] + halves[:, self._half :])
        coarse = whole + fraction
        starts = np.maximum(peak + delay - prefix + _NUDGES, 0)
        turn = self._turn(coarse)
        tries = np.stack([samples[:, start : start + symbol] for start in starts])
        rough = self._fit.estimate((tries - dc) * turn, np.zeros(starts.size))
        best = np.argmin(rough.noise_power)

        dc = self._dc(tries[best], coarse + rough.cfo[best])
        preamble = (tries[best] - dc) * turn
        found = self._fit.estimate(preamble, rough.cfo[best])
        if not self._is_ours(preamble, found, abs(repetition)):
            return None
        channel = self._shrink(found)
        shift = int(np.argmin(self._harm @ np.sum(abs(channel) ** 2, axis=(0, 1)))) - prefix
        cfo = coarse + float(found.cfo)
        channel = channel * np.exp(2j * np.pi * cfo * shift / self._size)
        channel = np.pad(channel, [(0, 0), (0, 0), (max(-shift, 0), 0)])
        start, centre = int(starts[best]) + shift, found.centre - shift
        return Lock(start, max(shift, 0), centre, cfo, channel, dc, float(found.noise_power))

    def _is_ours(self, preamble: Matrix, found: estimate.Estimate, repetition: float) -> bool:
        """The fit must leave little, and not much more than the share of the power that does not repeat.

        Another system's preamble repeats too, but no short channel turns our sequences into it.
        """
        misfit = found.noise_power / np.mean(abs(self._fit.window(preamble)) ** 2)
        return bool(misfit < min(self._max_misfit, 1 - repetition + _MAX_TAILS))

    def _shrink(self, found: estimate.Estimate) -> Matrix:
        """Linear MMSE taps, with each delay's power learnt from all the links.

        Least squares fills the taps that the channel does not use with noise, and with the channel's tails.
        """
        gram = self._fit.design.conj().T @ self._fit.design
        channel = found.channel
        matched = gram @ channel.reshape(len(channel), -1).T
        for _ in range(_SHRINK_ROUNDS):
            profile = np.tile(np.mean(abs(channel) ** 2, axis=(0, 1)), self._layout.tx_antennas)
            loading = 2 * found.noise_power / (profile + 1e-9 * profile.max())
            channel = solve_normal(gram + np.diag(loading), matched).T.reshape(channel.shape)
        return channel

    def _turn(self, cfo: float) -> Matrix:
        """Takes the offset out of a symbol and its prefix."""
        return np.exp(-2j * np.pi * cfo * np.arange(-self._layout.prefix, self._size) / self._size)

    def _delay_and_offset(self, folded: Matrix) -> tuple[int, int]:
        """The delay, and the even number of subcarriers, at which a short channel explains most of the halves' sum."""
        tries = (folded / abs(folded).max()).astype(np.complex64)[:, None] * self._even_turns
        parts = (tries.reshape(-1, self._half) @ self._bases).view(np.float32)
        parts = parts.reshape(len(folded), self._even_offsets.size, self._delays.size, -1)
        explained = np.einsum("jodp,jodp->od", parts, parts)
        offset, delay = np.unravel_index(np.argmax(explained), explained.shape)
        return int(self._delays[delay]), int(self._even_offsets[offset])

    def _dc(self, preamble: Samples, cfo: float) -> Matrix:
        """Fitted together with the channel, because the preamble has a mean of its own."""
        rows = np.vstack([self._fit.design.T * self._fit.turn(np.array(cfo)), np.ones(self._fit.times.size)])
        return least_squares(rows, self._fit.window(preamble))[:, -1:]


def _even_share(halves: Matrix) -> float:
    """The even subcarriers' share of the power, with every part of the band counting alike.

    Narrow-band noise often seems to repeat, but only in the few subcarriers that hold its power.
    """
    powers = np.sum(abs(np.fft.fft(halves)) ** 2, axis=0) + np.finfo(float).tiny
    return float(np.mean(powers[::2] / (powers[::2] + powers[1::2])))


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
