"""Every tower's channel on every element of a slot, from pilots that all towers send at once."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from captures.block import Samples
from receiver.linear import Matrix, Reals
from receiver.schemes.reuse1.grid import (
    PREFIX,
    RADIANS_A_SYMBOL,
    SLOT_SYMBOLS,
    SUBCARRIERS,
    Indices,
    phase_ramps,
    responses,
)
from receiver.schemes.reuse1.pilots import Pilots
from receiver.schemes.reuse1.preamble import Towers

_RANK = 14
_CHANGE_A_SYMBOL = 0.013  # of a gain, rms: Doppler and the error of the offset
_FROM_MIDDLE = np.arange(SLOT_SYMBOLS) - (SLOT_SYMBOLS - 1) / 2
_FLAT_SHARE = 0.01  # of a learnt delay profile, so that a path that one pass missed can be found by the next
_MAX_PASSES = 6
_SETTLED_RAD = 0.01  # a symbol
_SETTLED_NOISE = 0.8
_MAX_CLOCK_OFFSET = 2e-4
_MIN_SHARE = 1e-6  # of all the towers' power, for a tower's and the noise's


@dataclass(frozen=True)
class Estimate:
    """
    Attributes:
        gains: What multiplies each tower's symbols after derotation, shape (num_towers, 14, 240).
        towers: As the estimator sees them now. Their `noise` is what the detector should expect.
    """

    gains: NDArray[np.complexfloating]
    towers: Towers


class Jmls:
    """Joint modified least squares, (5) and (9): an impulse response as long as the prefix for each tower.

    The ridge changes with the noise, so the singular value decomposition is kept rather than an inverse.

    Args:
        values: The pilots of one symbol, shape (num_towers, num_pilots).
        subcarriers: Where they lie.
    """

    def __init__(self, values: NDArray[np.complexfloating], subcarriers: Indices) -> None:
        model = np.concatenate(values[..., None] * responses(np.arange(PREFIX), subcarriers), axis=1)
        left, self._singular, right = np.linalg.svd(model, full_matrices=False)
        self._left, self._right = left.conj(), right.conj()

    def solve(self, seen: NDArray[np.complexfloating], ridge: float) -> Matrix:
        """Shape (..., num_pilots) to (..., num_towers, 72)."""
        taps = (seen @ self._left * self._singular / (self._singular**2 + ridge)) @ self._right
        return taps.reshape(*seen.shape[:-1], -1, PREFIX)

    def bound(self, noise: float) -> float:
        """The Cramér-Rao bound for these very pilots, on the summed squared error of all taps, at a ridge of 0."""
        unknowns = self._right.shape[1]
        return noise * float(np.sum(self._singular**-2.0)) if self._singular.size == unknowns else np.inf


def jmls_on_pilot_symbols(grid: Samples, pilots: Pilots, towers: Towers) -> Matrix:
    """The paper's estimates, shape (num_towers, num_pilot_symbols, 240).

    The ridge is (10), from the energy of the symbol before. The first takes the serving tower's power for it.
    """
    energy, estimates = towers.powers[0], []
    for index, seen in enumerate(pilots.pick(grid)):
        ridge = towers.numbers.size * PREFIX * towers.noise / energy
        taps = _jmls(pilots, tuple(towers.numbers), index).solve(seen, ridge)
        energy = max(np.vdot(taps, taps).real, _MIN_SHARE * towers.powers[0])
        estimates.append(taps @ _tap_responses().T)
    return np.stack(estimates, axis=1)


def across_slot(estimates: Matrix, pilots: Pilots, offsets: Reals, hold: bool = False) -> Matrix:
    """Fill a slot from its pilot symbols, along each tower's phase ramp: the offset correction of (26).

    Args:
        offsets: What the derotator leaves of each tower's offset. Zeros leave the ramp uncorrected.
        hold: Keep each estimate until the next, rather than interpolate linearly.
    """
    symbols, ramps = np.arange(SLOT_SYMBOLS), phase_ramps(offsets)
    units = np.eye(pilots.symbols.size)
    if hold:
        weights = units[np.maximum(np.searchsorted(pilots.symbols, symbols, side="right") - 1, 0)]
    else:
        weights = np.stack([np.interp(symbols, pilots.symbols, unit) for unit in units], axis=1)
    return (ramps * weights / ramps[:, None, pilots.symbols, 0]) @ estimates


def jmls(grid: Samples, pilots: Pilots, towers: Towers, derotated_by: float) -> Estimate:
    """The paper's estimator, from a slot's grid of the shape (14, 240)."""
    estimates = jmls_on_pilot_symbols(grid, pilots, towers)
    return Estimate(across_slot(estimates, pilots, towers.cfos - derotated_by), towers)


def lmmse(grid: Samples, pilots: Pilots, towers: Towers, derotated_by: float) -> Estimate:
    """One ridge regression over all of a slot's pilots, which is told no delay profile.

    A tower's gain is its phase ramp times a response that lies within the prefix and changes linearly over the slot.
    The preamble measured powers, offsets and noise in other bands, which fade differently, see a clock offset as a
    carrier offset and have no inter-carrier interference. So each pass measures them again for the next, and with them
    the clock offset and where in the prefix each tower's power lies.
    """
    bases = np.tile(delay_basis(), (towers.numbers.size, 1, 1))
    for done in range(_MAX_PASSES):
        estimate = _lmmse_pass(pilots.pick(grid).ravel(), pilots, towers, derotated_by, bases)
        bases = _learnt_bases(estimate.gains[:, SLOT_SYMBOLS // 2])
        before, towers = towers, estimate.towers
        step = abs(towers.cfos - before.cfos).max() + abs(towers.clock_offset - before.clock_offset) * SUBCARRIERS[-1]
        if done and step * RADIANS_A_SYMBOL < _SETTLED_RAD and towers.noise > _SETTLED_NOISE * before.noise:
            break
    return estimate


def _lmmse_pass(seen: Samples, pilots: Pilots, towers: Towers, derotated_by: float, bases: Matrix) -> Estimate:
    count = towers.numbers.size
    shapes = np.stack([np.ones(SLOT_SYMBOLS), _CHANGE_A_SYMBOL * _FROM_MIDDLE], axis=1)
    in_time = np.sqrt(towers.powers)[:, None, None] * phase_ramps(towers.cfos - derotated_by) * shapes
    slip = phase_ramps(towers.clock_offset * SUBCARRIERS)[..., 0].T
    slip /= slip[SLOT_SYMBOLS // 2]
    sent = pilots.values[towers.numbers] * pilots.pick(slip)
    rows = np.einsum("msk,mst->mtsk", sent, in_time[:, pilots.symbols])
    rows = rows[:, :, None] * bases[:, pilots.columns].transpose(0, 2, 1)[:, None, :, None]
    weights, noise, share_fitted = _regress(rows.reshape(-1, seen.size), seen, towers.noise)

    both = weights.reshape(count, 2, _RANK) @ bases.transpose(0, 2, 1)
    steady, change = both[:, 0], both[:, 1]
    scales, floor = towers.powers[:, None], _MIN_SHARE * towers.powers.sum()
    energies = scales * abs(steady) ** 2 + floor
    cfo_steps, clock_step = _offset_steps(scales * _CHANGE_A_SYMBOL * (steady.conj() * change).imag, energies)
    refined = replace(
        towers,
        powers=energies.mean(axis=1) + noise * share_fitted / count,
        cfos=towers.cfos + cfo_steps,
        clock_offset=float(np.clip(towers.clock_offset + clock_step, -_MAX_CLOCK_OFFSET, _MAX_CLOCK_OFFSET)),
        noise=max(noise * (1 + share_fitted), floor),
    )
    return Estimate(slip * (in_time @ both), refined)


def _learnt_bases(gains: NDArray[np.complexfloating]) -> Matrix:
    """As `delay_basis`, for each tower, with most of the power at the delays that its gains show."""
    profiles = abs(gains @ _tap_responses().conj()) ** 2 + np.finfo(float).tiny
    profiles = (1 - _FLAT_SHARE) * PREFIX * profiles / profiles.sum(axis=1, keepdims=True) + _FLAT_SHARE
    taps = _tap_weights()
    return delay_basis() @ np.linalg.cholesky(taps * profiles[:, None] @ taps.conj().T)


def _regress(rows: Matrix, seen: Samples, ridge: float) -> tuple[Matrix, float, float]:
    """The weights of the rows; the noise, from the residual; and the share of the degrees of freedom that they took."""
    loaded = scipy.linalg.blas.zherk(1, rows.T, trans=2) + ridge * np.eye(len(rows))
    inverse_root, _ = scipy.linalg.lapack.ztrtri(scipy.linalg.cholesky(loaded, check_finite=False))
    weights = inverse_root @ (inverse_root.conj().T @ (rows.conj() @ seen))
    share = float(len(rows) - ridge * np.vdot(inverse_root, inverse_root).real) / seen.size
    return weights, float(np.mean(abs(seen - weights @ rows) ** 2)) / (1 - share), share


def _offset_steps(weighted_turns: Reals, weights: Reals) -> tuple[Reals, float]:
    """Fit each gain's turn in a symbol with a carrier offset for each tower and one clock offset for all."""
    totals = weights.sum(axis=1)
    centres = weights @ SUBCARRIERS / totals
    distances = SUBCARRIERS - centres[:, None]
    slope = np.sum(weighted_turns * distances) / np.sum(weights * distances**2)
    turns = weighted_turns.sum(axis=1) / totals - slope * centres
    return np.arctan(turns) / RADIANS_A_SYMBOL, float(slope) / RADIANS_A_SYMBOL


@functools.cache
def delay_basis() -> Matrix:
    """Shape (240, 14): with weights of unit variance, a channel of power 1 whose paths lie anywhere in the prefix."""
    return _tap_responses() @ _tap_weights().conj().T / np.sqrt(PREFIX)


@functools.cache
def _tap_weights() -> Matrix:
    """The 14 orthonormal combinations of taps that the used subcarriers see best."""
    return np.linalg.svd(_tap_responses(), full_matrices=False).Vh[:_RANK]


@functools.cache
def _tap_responses() -> Matrix:
    return responses(np.arange(PREFIX))


@functools.lru_cache(maxsize=256)
def _jmls(pilots: Pilots, numbers: tuple[int, ...], symbol: int) -> Jmls:
    return Jmls(pilots.values[list(numbers), symbol], SUBCARRIERS[pilots.columns])
