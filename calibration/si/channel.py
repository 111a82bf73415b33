"""The linear channel of the self-interference: its frequency response, and its power against delay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_closing

from calibration.iq.response import steering
from captures.block import Samples
from captures.measure import decibels, power_spectrum
from receiver.cancel.model import Branch
from receiver.linear import Matrix, Reals

NUM_BINS = 256
STEPS_PER_SAMPLE = 4

_WEAKEST_EXCITATION_DB = -20.0
_WEAKEST_PATH_DB = -35.0  # over the sidelobes of the window
_WINDOW_BETA = 6.0
_SKIRT_SAMPLES = 6


@dataclass(frozen=True)
class Echo:
    """A peak of the delay profile. Paths nearer than about two samples over the share of the band in use merge."""

    delay_samples: float
    gain_db: float


@dataclass(frozen=True)
class Response:
    """From one transmit channel to one receive channel, digital to digital. NaN is a frequency that was not excited.

    Attributes:
        frequencies: In cycles a sample.
        phase_deg: Without the delay of the strongest path.
        delays_samples, profile_db: Empty if the transmission is too narrow or has holes, as a few tones have.
        echoes: The peaks of that profile, the strongest first.
    """

    rx_channel: int
    tx_channel: int
    echoes: list[Echo]
    frequencies: Reals
    gain_db: Reals
    gain_sd_db: Reals
    phase_deg: Reals
    delays_samples: Reals
    profile_db: Reals


def response_of(branch: Branch, taps: Samples, delay: int, rx_channel: int, sent: Samples, left: Samples) -> Response:
    """Describe a linear branch of the canceller, which lies `delay` samples behind the transmission.

    Args:
        sent: The aligned transmission that the branch was fitted to.
        left: What the canceller leaves, which sets the uncertainty.
    """
    frequencies, sent_db = power_spectrum(sent, num_bins=NUM_BINS)
    lags = branch.behind - np.arange(branch.num_taps)
    gain = steering(frequencies, lags) @ taps
    excited = sent_db > sent_db.max() + _WEAKEST_EXCITATION_DB
    hidden = np.where(excited, 0, np.nan)
    noise = np.interp(frequencies, *power_spectrum(left, num_bins=NUM_BINS // 8)) - decibels(8)
    error = np.sqrt(10 ** ((noise - sent_db) / 10) * branch.num_taps / (2 * sent.size)) / (abs(gain) + 1e-30)

    fine = np.fft.fftshift(np.fft.fftfreq(4 * NUM_BINS))
    # A guard at DC is a hole that the filter bridges well.
    band = np.interp(fine, frequencies, excited | binary_closing(excited, np.ones(NUM_BINS // 32 - 1))) > 0.5
    delays, profile_db = delay_profile(steering(fine, lags) @ taps, band)
    shown = (delays >= -branch.ahead - _SKIRT_SAMPLES) & (delays <= branch.behind + _SKIRT_SAMPLES)
    delays, profile_db = delays[shown], profile_db[shown]
    echoes = echoes_in(delay + delays, profile_db)
    strongest = echoes[0].delay_samples - delay if echoes else 0
    return Response(
        rx_channel=rx_channel,
        tx_channel=branch.term.tx_channel,
        echoes=echoes,
        frequencies=frequencies,
        gain_db=hidden + decibels(abs(gain) ** 2),
        gain_sd_db=hidden + 20 * np.log10(1 + error),
        phase_deg=hidden + np.angle(gain * np.exp(2j * np.pi * frequencies * strongest), deg=True),
        delays_samples=delay + delays,
        profile_db=profile_db,
    )


def delay_profile(gain: Matrix, band: NDArray[np.bool_]) -> tuple[Reals, Reals]:
    """Delays around zero, and the power at each in dB, such that a lone path peaks at its own gain.

    Args:
        gain: The frequency response from the lowest frequency to the highest, known where `band` is true.
    """
    known = np.flatnonzero(band)
    if known.size < band.size / 16 or known[-1] - known[0] >= known.size:
        return np.empty(0), np.empty(0)
    window, size = np.kaiser(known.size, _WINDOW_BETA), STEPS_PER_SAMPLE * gain.size
    impulse = np.fft.fftshift(np.fft.ifft(gain[known] * window / window.sum(), size, norm="forward"))
    return (np.arange(size) - size // 2) / STEPS_PER_SAMPLE, decibels(abs(impulse) ** 2)


def echoes_in(delays: Reals, profile_db: Reals, floor_db: float = -np.inf) -> list[Echo]:
    """The peaks of a delay profile above its sidelobes and `floor_db`, the strongest first."""
    before, here, after = profile_db[:-2], profile_db[1:-1], profile_db[2:]
    least_db = max(floor_db, profile_db.max(initial=-np.inf) + _WEAKEST_PATH_DB)
    peaks = np.flatnonzero((here > before) & (here >= after) & (here > least_db))
    shifts = (after - before)[peaks] / (2 * (2 * here - before - after)[peaks])  # to the top of a parabola
    echoes = map(Echo, (delays[peaks + 1] + shifts / STEPS_PER_SAMPLE).tolist(), here[peaks].tolist())
    return sorted(echoes, key=lambda echo: -echo.gain_db)
