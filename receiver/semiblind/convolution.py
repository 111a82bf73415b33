"""The papers' channel and signal matrices, applied and inverted without being formed."""

import numpy as np
from scipy.linalg import solveh_banded

from receiver.linear import Matrix, least_squares

_RIDGE = 1e-12


def delayed(signal: Matrix, num_taps: int) -> Matrix:
    """Copies of each frame, late by 0 to num_taps - 1 samples: shape (frames, taps, symbols, symbol_samples)."""
    stream = signal.reshape(len(signal), -1)
    copies = np.zeros((len(signal), num_taps, stream.shape[1]), complex)
    for lag in range(num_taps):
        copies[:, lag, lag:] = stream[:, : stream.shape[1] - lag]
    return copies.reshape(len(signal), num_taps, *signal.shape[1:])


def mix(weights: Matrix, terms: Matrix) -> Matrix:
    """Weights of the shape (frames, outputs, terms) applied to terms of the shape (frames, terms, ...)."""
    return (weights @ terms.reshape(*terms.shape[:2], -1)).reshape(*weights.shape[:2], *terms.shape[2:])


def convolve(taps: Matrix, signal: Matrix) -> Matrix:
    return mix(taps, delayed(signal, taps.shape[-1]))


def fit(terms: Matrix, y: Matrix) -> Matrix:
    """The weights with which `mix` comes nearest to `y`.

    The papers' signal matrix (28) repeats the same terms for every antenna, so one small system serves them all.
    """
    pairs = zip(terms.reshape(*terms.shape[:2], -1), y.reshape(*y.shape[:2], -1), strict=True)
    return np.stack([least_squares(rows, target) for rows, target in pairs])


def zero_force(taps: Matrix, y: Matrix, first_row: int, num_inputs: int) -> Matrix:
    """The pseudo-inverse of a block Toeplitz channel matrix (4) applied to `y`, by its banded normal equations.

    Args:
        taps: Shape (frames, antennas, senders, taps).
        y: Shape (frames, antennas, ..., rows): each vector is the convolution's output from `first_row` on.

    Returns:
        What was sent, shape (frames, senders, ..., num_inputs).
    """
    num_frames, num_antennas, num_senders, num_taps = taps.shape
    num_rows = y.shape[-1]
    vectors = y.reshape(num_frames, num_antennas, -1, num_rows)
    echoes = mix(taps.conj().reshape(num_frames, num_antennas, -1).swapaxes(1, 2), vectors)
    echoes = echoes.reshape(num_frames, num_senders, num_taps, -1, num_rows).transpose(0, 2, 3, 4, 1)
    matched = np.zeros((num_frames, vectors.shape[2], num_inputs, num_senders), complex)
    for lag in range(num_taps):
        shift = first_row - lag
        first, stop = max(shift, 0), min(shift + num_rows, num_inputs)
        matched[:, :, first:stop] += echoes[:, lag, :, first - shift : stop - shift]

    bands = _gram_bands(taps, first_row, num_rows, num_inputs)
    pairs = zip(bands, matched.reshape(*matched.shape[:2], -1), strict=True)
    sent = np.stack([solveh_banded(band, right.T, lower=True, check_finite=False).T for band, right in pairs])
    return np.moveaxis(sent.reshape(num_frames, *y.shape[2:-1], num_inputs, num_senders), -1, 1)


def _gram_bands(taps: Matrix, first_row: int, num_rows: int, num_inputs: int) -> Matrix:
    """The diagonal of each Gram matrix and those under it, with the senders' samples interleaved."""
    num_frames, _, num_senders, num_taps = taps.shape
    rows = np.arange(num_taps)[:, None] + np.arange(num_inputs)
    observed = ((rows >= first_row) & (rows < first_row + num_rows)).astype(complex)
    bands = np.zeros((num_frames, num_taps * num_senders, num_inputs, num_senders), complex)
    for lag in range(num_taps):
        products = np.einsum("frpl,frql->fpql", taps[..., : num_taps - lag].conj(), taps[..., lag:]) @ observed[lag:]
        for later, earlier in np.ndindex(num_senders, num_senders):
            if (diagonal := lag * num_senders + later - earlier) >= 0:
                bands[:, diagonal, :, earlier] = products[:, later, earlier]
    bands = bands.reshape(num_frames, num_taps * num_senders, -1)
    bands[:, 0] = bands[:, 0].real + _RIDGE * bands[:, 0].real.max(axis=-1, keepdims=True) + 1e-200
    return bands
