"""Measuring what a fake USRP heard, without the product's own tools."""

import numpy as np

LATENCY_SAMPLES = 337
PLAIN_AIR = {
    "air.si_taps": 1,
    "air.si_drift_db": "null",
    "air.amplifier_backoff_db": "null",
    "air.lo_leakage_db": "null",
    "air.rx_dc_dbfs": "null",
}
"""Arguments under which the radio hears one clean echo of itself, `LATENCY_SAMPLES` late and 48 dB over the noise."""


def likeness(received, sent):
    """The normalised correlation: near 1 for an echo, and under 0.2 for 500 or more unrelated samples."""
    return abs(np.vdot(sent, received)) / (np.linalg.norm(sent) * np.linalg.norm(received))


def is_in_place(block, sent, delay=LATENCY_SAMPLES):
    """Whether each stretch of a block holds the loop `sent` at the delay, as its index says it should."""
    expected = sent[0].take(np.arange(block.first_index, block.end_index) - delay, mode="wrap")
    skip = max(delay - block.first_index, 0)
    stretches = zip(
        *(np.array_split(x[skip:], max(1, len(x) // 100)) for x in (block.samples[0], expected)), strict=True
    )
    return all(likeness(heard, wanted) > 0.95 for heard, wanted in stretches if len(heard) >= 10)


def delay_of(received, sent):
    size = len(received) + len(sent)
    match = np.fft.ifft(np.fft.fft(received, size) * np.fft.fft(sent, size).conj())
    return (int(np.argmax(abs(match))) + len(sent)) % size - len(sent)


def is_silent(log_path):
    """Whether the fake's log ends with the gain at its lowest and no burst open."""
    lines = log_path.read_text().splitlines()
    gains = [line for line in lines if line.startswith("gain")]
    return gains[-1] == "gain 0" and lines.count("burst") == lines.count("end")
