"""Front ends and signals for the calibration tests, built from the I and Q branches and with none of the product."""

from dataclasses import dataclass

import numpy as np

TONES = np.linspace(-0.4, 0.4, 41).round(2)[np.arange(41) != 20]


def delayed(signal, samples):
    """A circular delay by any fraction of a sample."""
    return np.fft.ifft(np.fft.fft(signal) * np.exp(-2j * np.pi * np.fft.fftfreq(signal.size) * samples))


def filtered(signal, taps):
    """Circular convolution, with lag 0 at the middle tap."""
    return sum(tap * np.roll(signal, lag - len(taps) // 2) for lag, tap in enumerate(taps))


@dataclass(frozen=True)
class FrontEnd:
    """I' = I and Q' = g (Q cos φ - I sin φ), each through its own filter, and Q delayed."""

    gain_db: float = 0.0
    phase_deg: float = 0.0
    delay_samples: float = 0.0
    dc: complex = 0j
    i_taps: tuple = (1,)
    q_taps: tuple = (1,)

    def __call__(self, z):
        q = 10 ** (self.gain_db / 20) * (z * np.exp(-1j * np.radians(self.phase_deg))).imag
        q = delayed(filtered(q, self.q_taps), self.delay_samples).real
        return filtered(z.real, self.i_taps) + 1j * q + self.dc


IDEAL = FrontEnd()
SKEWED = FrontEnd(1.0, 5.0, 0.06, 0.01 - 0.02j)
FILTERED = FrontEnd(1.0, 5.0, 0.0, 0.01j, (0, 1, 0.1), (0.1, 1, 0))
TRANSMITTER = FrontEnd(-0.4, 2.5, 0.0, 0.002 + 0.003j)


def rejection_db(system, frequencies=TONES):
    """The image rejection of a function of samples, measured with one tone after another."""
    n = np.arange(1000)
    figures = []
    for frequency in np.atleast_1d(frequencies):
        spectrum = abs(np.fft.fft(system(0.2 * np.exp(2j * np.pi * frequency * n))[250:750]))
        figures.append(20 * np.log10(spectrum[round(500 * frequency)] / spectrum[-round(500 * frequency)]))
    return np.array(figures)


def noise(rng, count, rms=1.0):
    return rms * rng.standard_normal(2 * count).view(complex) / np.sqrt(2)


def band_noise(rng, count, low=-0.42, high=0.42, rms=0.15):
    frequencies = np.fft.fftfreq(count)
    signal = np.fft.ifft(noise(rng, count) * ((low <= frequencies) & (frequencies <= high)))
    return rms * signal / signal.std()


def sweep(rng, frequencies, dwell):
    """Tones one after another, each with its own phase and for its own time."""
    lengths = rng.integers(dwell * 3 // 4, dwell * 5 // 4, len(frequencies))
    steps = zip(frequencies, lengths, strict=True)
    return 0.15 * np.concatenate([np.exp(2j * np.pi * (f * np.arange(n) + rng.random())) for f, n in steps])


def received(rng, sent, rx=SKEWED, *, cfo=0.0, delay=0.0, taps=(1,), snr_db=40.0):
    """Through a channel, an offset and a receiver. The signal is treated as one period of a loop."""
    arriving = delayed(filtered(sent, taps), delay) * np.exp(2j * np.pi * (cfo * np.arange(sent.size) + 0.3))
    power = np.mean(abs(arriving[abs(sent) > 0]) ** 2)
    return (rx(arriving) + noise(rng, sent.size, np.sqrt(power) * 10 ** (-snr_db / 20))).astype(np.complex64)


def corrected_db(calibration, receiver):
    """The image rejection of each tone after a receiver and the taps that a calibration found for it."""
    taps = calibration.entry.rx[0].image_taps

    def system(z):
        y = receiver(z)
        return y - filtered(y.conj(), taps)

    return rejection_db(system)


def mean_db(rejections_db):
    return -10 * np.log10(np.mean(10 ** (-rejections_db / 10)))
