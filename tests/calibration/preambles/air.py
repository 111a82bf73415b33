"""802.11 packets and a receiver's faults, made from the standard's tables without the code under test."""

import numpy as np

RATE_HZ = 20e6
SHORT = np.zeros(53, complex)
SHORT[2::4] = np.sqrt(13 / 6) * (1 + 1j) * np.array([1, -1, 1, -1, -1, 1, 0, -1, -1, 1, 1, 1, 1])
_LOWER = [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1]
_UPPER = [1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
LONG = np.array([*_LOWER, 0, *_UPPER])


def field(subcarriers, guard, length):
    spectrum = np.roll(np.pad(subcarriers, (0, 11)), -26)
    return (np.fft.ifft(spectrum) * 64 / np.sqrt(52))[(np.arange(length) - guard) % 64]


def data_symbols(rng, count):
    return [field(np.exp(0.5j * np.pi * (rng.integers(4, size=53) + 0.5)) * abs(LONG), 16, 80) for _ in range(count)]


def packet(rng, symbols=4, streams=0):
    """A packet of unit power. With `streams` it is 802.11n, and trains a second time after its signal fields."""
    again = [*data_symbols(rng, 3), field(SHORT, 16, 80)] if streams else []
    again += [field(LONG * (-1) ** stream, 16, 80) for stream in range(streams)]
    return np.concatenate([field(SHORT, 0, 160), field(LONG, 32, 160), *again, *data_symbols(rng, symbols)])


def gaussian(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def traffic(rng, count, cfo_hz=50e3, snr_db=30, gap=100, spread=0.0, streams=0, tx_image=0):
    """Packets at 20 MS/s, each at its own phase, and where they start. `spread` is the echoes' decay in samples."""
    parts = []
    for _ in range(count):
        sent = np.pad(packet(rng, streams=streams), (gap, 0))
        taps = gaussian(rng, 12) * np.exp(-np.arange(12) / (2 * spread)) if spread else gaussian(rng, 1)
        parts.append(np.convolve(sent + tx_image * sent.conj(), taps / np.linalg.norm(taps))[: sent.size])
    samples = np.concatenate([*parts, np.zeros(gap)])
    samples *= np.exp(2j * np.pi * cfo_hz / RATE_HZ * np.arange(samples.size))
    return samples + 10 ** (-snr_db / 20) * gaussian(rng, samples.size), gap + parts[0].size * np.arange(count)


def imbalanced(samples, gain=1.25, phase_deg=10, delay_samples=0):
    phase = np.radians(phase_deg)
    q = gain * (samples.imag * np.cos(phase) - samples.real * np.sin(phase))
    if delay_samples:
        q = np.fft.irfft(np.fft.rfft(q) * np.exp(-2j * np.pi * np.fft.rfftfreq(q.size) * delay_samples), q.size)
    return samples.real + 1j * q


def resampled(samples, ratio):
    """The same signal with `ratio` times the samples. The length must come out whole."""
    spectrum, half = np.fft.fft(samples), samples.size // 2
    return ratio * np.fft.ifft(np.insert(spectrum, half, np.zeros(round(samples.size * (ratio - 1)))))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
