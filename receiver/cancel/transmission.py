"""A node's own transmission, as the canceller reads it: from a recording, or as it is being made."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from captures.block import Samples
from captures.recording import Recording
from receiver.sample_queue import SampleQueue


class Transmission(Protocol):
    num_channels: int
    period: int | None
    """The length, if the transmission may have been sent in a loop."""

    def read(self, start: int, stop: int) -> Samples:
        """Shape (num_channels, stop - start), with silence before the first sample and after the last."""

    def forget_before(self, index: int) -> None:
        """Promise that no earlier sample will be read."""


class RecordedTransmission:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.num_channels = recording.num_channels
        self.period: int | None = recording.num_samples

    def read(self, start: int, stop: int) -> Samples:
        return _padded(self._recording.read(max(start, 0), max(stop, 0)), start, stop)

    def forget_before(self, index: int) -> None:
        pass


class StreamedTransmission:
    """Draws on `pieces`, each of shape (num_channels, n), only as far as it is read."""

    def __init__(self, pieces: Iterator[Samples], num_channels: int) -> None:
        self._pieces = pieces
        self._queue = SampleQueue(num_channels)
        self._forgotten = 0
        self.num_channels = num_channels
        self.period: int | None = None

    def read(self, start: int, stop: int) -> Samples:
        queue = self._queue
        while queue.end < stop and (piece := next(self._pieces, None)) is not None:
            queue.append(piece)
            queue.drop_before(self._forgotten)
        first, last = (min(max(index, 0), queue.end) for index in (start, stop))
        return _padded(queue.view(first, last) if first < last else queue.view(queue.end, queue.end), start, stop)

    def forget_before(self, index: int) -> None:
        self._forgotten = index


def read_looped(transmission: Transmission, start: int, stop: int) -> Samples:
    """Like `read`, with the transmission repeated for ever in both directions."""
    period = transmission.period
    assert period
    if stop - start >= period:
        return np.take(transmission.read(0, period), np.arange(start, stop) % period, axis=1)
    first, last = start % period, start % period + stop - start
    if last <= period:
        return transmission.read(first, last)
    return np.concatenate([transmission.read(first, period), transmission.read(0, last - period)], axis=1)


def _padded(samples: Samples, start: int, stop: int) -> Samples:
    """Put `samples`, which begin at index max(start, 0), among zeros from `start` to `stop`."""
    if samples.shape[1] == stop - start:
        return samples
    out = np.zeros((samples.shape[0], stop - start), np.complex64)
    out[:, max(-start, 0) :][:, : samples.shape[1]] = samples
    return out
