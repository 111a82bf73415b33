"""The detector in plain NumPy, written from the equations. It is slow, and obvious."""

import itertools

import numpy as np


def detect(layout, samples, channel, rounds, centre=None, erasure=False):
    """The decisions, in the format's `data_shape`. The phase is tracked if the estimate's `centre` is given."""
    size, prefix, taps = layout.subcarriers, layout.prefix, channel.shape[-1]
    response = layout.data_amplitude * np.fft.fft(channel, size).transpose(2, 0, 1)
    vectors = np.array(list(itertools.product(layout.constellation.points, repeat=layout.tx_antennas))).T
    heard = response @ vectors
    damaged = max(taps - 1 - prefix, 0)

    def decide(y):
        spectrum = np.fft.fft(y, norm="ortho").T
        return vectors[:, np.argmin(np.sum(abs(spectrum[..., None] - heard) ** 2, axis=1), axis=1)], spectrum

    def overhang(symbol, offset):
        term = np.zeros((len(channel), size), complex)
        for n in range(damaged):
            for tap in range(n + prefix + 1, taps):
                term[:, n] += channel[..., tap] @ symbol[:, size + n - tap + offset]
        return term

    def in_time(symbols):
        return layout.data_amplitude * np.fft.ifft(symbols, norm="ortho")

    def predicted(symbols):
        return np.einsum("kji,ik->kj", response, symbols)

    previous, decisions, slope, distances, phases = layout.preamble, [], 0.0, [], []
    for k in range(1, 1 + layout.data_symbols):
        distance = k * (size + prefix) + (size - 1) / 2 - (centre or 0)
        y = samples[:, k * (size + prefix) + prefix :][:, :size] * np.exp(-1j * slope * distance)
        if rounds is not None:
            y = y - overhang(previous, prefix)
        symbols, spectrum = decide(y)
        for done in range(rounds or 0):
            mended = y + overhang(in_time(symbols), 0)
            if erasure and done == 0:
                mended[:, :damaged] = np.fft.ifft(predicted(symbols).T, norm="ortho")[:, :damaged]
            symbols, spectrum = decide(mended)
        if centre is not None:
            distances.append(distance)
            phases.append(slope * distance + np.angle(np.vdot(predicted(symbols), spectrum)))
            slope = np.dot(distances, phases) / np.dot(distances, distances)
        previous = in_time(symbols)
        decisions.append(symbols)
    return np.stack(decisions, axis=1)
