"""Joint ML estimation of the carrier offset and the channels from the preamble, and the Cramér-Rao bound.

The model is r_j[n] = exp(2j pi cfo n / N) sum_i sum_l h[j, i, l] s_i[n - l] + noise, with `cfo` in subcarriers.
Received samples have the shape (..., rx_antennas, n), and start with the preamble's prefix.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from receiver.linear import Matrix, Reals
from receiver.ofdm import Signal
from receiver.schemes.ijep.frame import Format

NEWTON_ROUNDS = 5
_GRID_STEP = 0.1
_GRID = np.linspace(-1, 1, 21)


@dataclass(frozen=True)
class Estimate:
    """
    Attributes:
        cfo: In subcarriers, shape (...).
        channel: Shape (..., rx_antennas, tx_antennas, taps).
        noise_power: What the fit leaves, for each degree of freedom. Shape (...).
        centre: The time n at which the phase is best known.
    """

    cfo: Reals
    channel: Matrix
    noise_power: Reals
    centre: float


class Fit:
    """Equations (9) and (10), on the preamble's samples from time `first` to its end.

    Args:
        before: The samples sent ahead of the frame, shape (..., tx_antennas, at least taps - 1). If None, the channel
            is taken to act on the preamble as a circular convolution.
    """

    def __init__(self, layout: Format, taps: int, first: int, before: Signal | None = None) -> None:
        self._layout, self._taps = layout, taps
        self.times = np.arange(first, layout.subcarriers)
        self.design = convolution_matrix(layout, taps, self.times, before)
        self._radians = 2 * np.pi * self.times / layout.subcarriers
        basis, triangle = np.linalg.qr(self.design)
        self._project = basis.conj()
        self._to_taps = np.linalg.inv(triangle).swapaxes(-1, -2)

    def window(self, received: Signal) -> Signal:
        return received[..., self._layout.prefix + self.times]

    def estimate(self, received: Signal, start: Reals | None = None) -> Estimate:
        """Newton's search runs from `start`, or else from the best of a grid over one subcarrier either way."""
        r = self.window(received).astype(np.complex128)
        cfo = self._best_of_grid(r) if start is None else start
        for _ in range(NEWTON_ROUNDS):
            cfo = cfo + self._newton_step(r * self.turn(-cfo))
        z = r * self.turn(-cfo)
        taps = z @ self._project @ self._to_taps
        left = z - taps @ self.design.swapaxes(-1, -2)
        freedom = z.shape[-2] * (self.times.size - taps.shape[-1])
        channel = taps.reshape(*taps.shape[:-1], -1, self._taps)
        return Estimate(cfo, channel, _inner(left, left) / freedom, float(self.times.mean()))

    def turn(self, cfo: Reals) -> Matrix:
        """The offset's phasor over the window, shape (..., 1, n)."""
        return np.exp(1j * np.multiply.outer(cfo, self._radians))[..., None, :]

    def bound(self, channel: Matrix, noise_power: float) -> tuple[Reals, Reals]:
        """Equations (20) to (23) by the Schur complement: the least variance of the offset, and of all taps summed."""
        slope = self._radians * (_flat(channel) @ self.design.swapaxes(-1, -2))
        mimicked = slope @ self._project
        cfo = noise_power / (2 * (_inner(slope, slope) - _inner(mimicked, mimicked)))
        coupling = mimicked @ self._to_taps
        at_known_cfo = channel.shape[-3] * noise_power * _inner(self._to_taps, self._to_taps)
        return cfo, at_known_cfo + cfo * _inner(coupling, coupling)

    def _best_of_grid(self, r: Matrix) -> Reals:
        projections = ((r * self.turn(-cfo)) @ self._project for cfo in _GRID)
        return _GRID[np.argmax([_inner(a, a) for a in projections], axis=0)]

    def _newton_step(self, z: Matrix) -> Reals:
        """Always uphill and never beyond the grid's step: unguarded, it often runs to a minimum or another lobe."""
        a0, a1, a2 = ((z * (-1j * self._radians) ** order) @ self._project for order in range(3))
        curvature = np.abs(_inner(a1, a1) + _inner(a0, a2))
        return np.clip(_inner(a0, a1) / np.maximum(curvature, np.finfo(float).tiny), -_GRID_STEP, _GRID_STEP)


def convolution_matrix(layout: Format, taps: int, times: NDArray[np.int_], before: Signal | None = None) -> Matrix:
    """X[..., n, i * taps + l] = s_i[times[n] - l], with `before` as in `Fit`."""
    sent_at = times[:, None] - np.arange(taps)
    columns = layout.preamble[:, sent_at % layout.subcarriers]
    if before is not None:
        earlier = np.minimum(sent_at + layout.prefix, 0)
        columns = np.where(earlier < 0, before[..., earlier], columns)
    return _flat(columns.swapaxes(-3, -2))


def whole_preamble(layout: Format, taps: int) -> Fit:
    """The paper's case c, which ignores the interference. With a sufficient prefix there is none."""
    return Fit(layout, taps, first=0)


def half_preamble(layout: Format, taps: int) -> Fit:
    """The paper's case b: steps 1 and 2, equations (11) to (13)."""
    return Fit(layout, taps, first=layout.subcarriers // 2)


def trimmed(layout: Format, taps: int) -> Fit:
    """Ours: every sample that the symbol before cannot reach, so it does not matter what that was."""
    return Fit(layout, taps, first=taps - 1 - layout.prefix)


def exact(layout: Format, taps: int, before: Signal) -> Fit:
    """Ours: the true convolution over the preamble and its prefix. Like IJEP, it must know what came before."""
    return Fit(layout, taps, first=-layout.prefix, before=before)


def ijep(layout: Format, taps: int, received: Signal, before: Signal, rounds: int) -> Estimate:
    """The paper's case a: steps 1 and 2, then steps 3 to 6 `rounds` times, each from the samples as received.

    The paper has the signs of (14) and (19) the wrong way round.
    """
    whole = whole_preamble(layout, taps)
    ici_less_isi = (whole.design - convolution_matrix(layout, taps, whole.times, before)).swapaxes(-1, -2)
    estimate = half_preamble(layout, taps).estimate(received)
    mended = received[..., : layout.symbol_samples].astype(np.complex128)
    for _ in range(rounds):
        without_offset = whole.window(received) * whole.turn(-estimate.cfo)
        cancelled = without_offset + _flat(estimate.channel) @ ici_less_isi
        mended[..., layout.prefix :] = cancelled * whole.turn(estimate.cfo)
        estimate = whole.estimate(mended, start=estimate.cfo)
    return estimate


def _flat(array: Matrix) -> Matrix:
    return array.reshape(*array.shape[:-2], -1)


def _inner(a: Matrix, b: Matrix) -> Reals:
    return np.einsum("...jn,...jn->...", a.conj(), b).real
