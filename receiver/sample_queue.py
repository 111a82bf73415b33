"""A sliding stretch of a stream, addressed by stream index."""

import numpy as np

from captures.block import Samples


class SampleQueue:
    """Holds the samples from `start` to `end`. A view is valid until the next `append`."""

    def __init__(self, num_channels: int, start: int = 0) -> None:
        self.start = self.end = self._origin = start
        self._store = np.empty((num_channels, 1 << 16), np.complex64)

    def append(self, samples: Samples) -> None:
        count = samples.shape[1]
        if self.end + count - self._origin > self._store.shape[1]:
            held = self.view(self.start, self.end)
            if 3 * (held.shape[1] + count) > 2 * self._store.shape[1]:
                self._store = np.empty((held.shape[0], 3 * (held.shape[1] + count)), np.complex64)
            self._store[:, : held.shape[1]] = held
            self._origin = self.start
        self.end += count
        self.view(self.end - count, self.end)[...] = samples

    def view(self, start: int, stop: int) -> Samples:
        """Shape (num_channels, stop - start), with each row contiguous."""
        if not self.start <= start <= stop <= self.end:
            raise IndexError(f"samples {start} to {stop} are not among the {self.start} to {self.end} held")
        return self._store[:, start - self._origin : stop - self._origin]

    def drop_before(self, index: int) -> None:
        self.start = min(max(self.start, index), self.end)
