"""What a node sends, as a stream in which any span can be looked up."""

import math
from collections import deque

import numpy as np

from captures.block import Block, Samples


class Transmission:
    """Blocks in the order written, silent before index 0 and from `end` on.

    Attributes:
        oldest: The samples before this index have been forgotten.
        end: Infinite until the transmission is ended.
    """

    def __init__(self, num_channels: int) -> None:
        self._num_channels = num_channels
        self._blocks: deque[Block] = deque()
        self.oldest = 0
        self.written = 0
        self.end: float = math.inf

    @property
    def known(self) -> float:
        """The index up to which the samples are settled."""
        return self.written if self.end == math.inf else math.inf

    def append(self, samples: Samples) -> None:
        self._blocks.append(Block(samples, self.written))
        self.written += samples.shape[1]

    def finish(self) -> None:
        self.end = min(self.end, self.written)

    def silence(self) -> None:
        """Drop everything, as if nothing had been sent."""
        self._blocks.clear()
        self.oldest = self.written = self.end = 0

    def forget_before(self, index: int) -> None:
        self.oldest = max(self.oldest, min(index, self.written))
        while self._blocks and self._blocks[0].end_index <= self.oldest:
            self._blocks.popleft()

    def window(self, start: int, stop: int) -> Samples:
        """A copy of the samples from `start` to `stop`, with zeros where there are none."""
        samples = np.zeros((self._num_channels, stop - start), np.complex64)
        for block in self._blocks:
            if block.first_index >= stop:
                break
            left, right = max(start, block.first_index), min(stop, block.end_index)
            if left < right:
                part = block.samples[:, left - block.first_index : right - block.first_index]
                samples[:, left - start : right - start] = part
        return samples


class Loop(Transmission):
    """An array sent over and over from index 0."""

    def __init__(self, samples: Samples) -> None:
        super().__init__(len(samples))
        self._period = samples

    @property
    def known(self) -> float:
        return math.inf

    def window(self, start: int, stop: int) -> Samples:
        samples = self._period.take(np.arange(start, stop) % self._period.shape[1], axis=1)
        samples[:, : max(-start, 0)] = 0
        return samples


def sent_once(samples: Samples) -> Transmission:
    transmission = Transmission(len(samples))
    transmission.append(samples)
    transmission.finish()
    return transmission
