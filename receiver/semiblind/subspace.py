"""The blind channel estimate, (7) to (13), and ESPRIT, (20) to (22)."""

import numpy as np
from scipy.linalg import eigh

from receiver.linear import Matrix
from receiver.semiblind.layout import Layout, Reals


def blind_channels(layout: Layout, y: Matrix, num_taps: int, num_senders: int) -> Matrix:
    """The senders' channels, but for an unknown mixing of them: shape (frames, antennas, senders, num_taps).

    They are the taps whose convolution matrix is most nearly orthogonal to the noise subspace of the windows of `y`.
    """
    return np.stack([_blind_frame(layout, layout.windows(frame), num_taps, num_senders) for frame in y])


def _blind_frame(layout: Layout, windows: Matrix, num_taps: int, num_senders: int) -> Matrix:
    num_antennas, num_rows, size = len(windows), windows.shape[-1], layout.subcarriers
    vectors = np.moveaxis(windows, -1, 0).reshape(num_rows * num_antennas, -1)
    basis = eigh(vectors @ vectors.conj().T, driver="evd", check_finite=False)[1]
    noise = basis[:, : len(basis) - num_senders * size]

    # The Gram matrix of (12) is the sum of the noise projector's blocks along its diagonal, so (11) is never formed.
    first = layout.first_row * num_antennas
    projector = np.zeros(((layout.symbol_samples + num_taps) * num_antennas,) * 2, complex)
    projector[first : first + len(basis), first : first + len(basis)] = noise @ noise.conj().T
    width = num_taps * num_antennas
    gram = sum(projector[n : n + width, n : n + width] for n in range(0, size * num_antennas, num_antennas))
    channels = np.linalg.eigh(gram)[1][:, :num_senders]
    return channels.reshape(num_taps, num_antennas, num_senders).transpose(1, 2, 0)


def esprit(snapshots: Matrix, num_tones: int) -> Reals:
    """The frequencies of the tones in snapshots of the shape (frames, ..., size), as (frames, num_tones).

    They are in cycles a snapshot, which is in subcarriers if a snapshot is as long as a symbol's body.
    """
    size = snapshots.shape[-1]
    rows = snapshots.reshape(len(snapshots), -1, size)
    forward = rows.swapaxes(1, 2) @ rows.conj()
    tones = np.linalg.eigh(forward + forward[:, ::-1, ::-1].conj())[1][..., -num_tones:]
    return np.angle(np.linalg.eigvals(np.linalg.pinv(tones[:, :-1]) @ tones[:, 1:])) * size / (2 * np.pi)
