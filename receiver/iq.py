"""The filter that takes the image and the DC out of a stream, after a receiver or ahead of a transmitter."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from captures.block import Block, Samples
from captures.recording import Recording
from receiver.cancel import kernels


@dataclass(frozen=True, eq=False)
class Imbalance:
    """One channel of a front end, which turns u into u + w * conj(u) + dc, where * is convolution.

    Attributes:
        image_taps: w, an odd number of taps from the most advanced to the most delayed, with lag 0 in the middle.
    """

    image_taps: NDArray[np.complex128]
    dc: complex = 0j

    @property
    def reach(self) -> int:
        return self.image_taps.size // 2

    def corrected(self, samples: NDArray[np.complexfloating], before: int = 0, after: int = 0) -> Samples:
        """v - w * conj(v) for v = samples - dc, shape (num_samples,). No image is left, and no sample moves.

        Args:
            before, after: How many samples at each end, up to `reach`, are only context and are not returned.
                Beyond them the signal is taken to be silent.
        """
        count = samples.size - before - after
        padded = np.zeros(count + 2 * self.reach, np.complex64)
        np.subtract(samples, np.complex64(self.dc), out=padded[self.reach - before :][: samples.size])
        planes = kernels.split(padded)
        out = planes[:, self.reach : self.reach + count].copy()
        planes[1] *= -1
        kernels.add_filtered(planes, 0, -self.image_taps[::-1].astype(np.complex64), out, 0, count)
        return kernels.join(out)

    def ahead_of_transmitter(self) -> "Imbalance":
        """The filter for samples that have yet to meet this imbalance: its DC allows for the offset's own image."""
        return replace(self, dc=self.dc / (1 - abs(self.image_taps.sum()) ** 2))


class IqFilter:
    """Corrects each channel for its imbalance. With no channels it passes everything on untouched.

    Every method gives the same samples, however they are cut. The filter does not reach across a known gap.
    """

    def __init__(self, channels: Sequence[Imbalance] = ()) -> None:
        self.channels = tuple(channels)
        self.reach = max((channel.reach for channel in channels), default=0)

    def apply(self, samples: Samples, before: int = 0, after: int = 0) -> Samples:
        """Correct samples of shape (num_channels, num_samples); see `Imbalance.corrected`."""
        if not self.channels:
            return samples[:, before : samples.shape[1] - after]
        rows = []
        for channel, row in zip(self.channels, samples, strict=True):
            left, right = min(before, channel.reach), min(after, channel.reach)
            rows.append(channel.corrected(row[before - left : row.size - after + right], left, right))
        return rows[0][None] if len(rows) == 1 else np.stack(rows)

    def loop(self, samples: Samples) -> Samples:
        """Correct one period of a signal that repeats, shape (num_channels, num_samples)."""
        return self.apply(np.pad(samples, ((0, 0), (self.reach, self.reach)), "wrap"), self.reach, self.reach)

    def blocks(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Correct a stream."""
        stream = IqStream(self)
        for block in blocks:
            yield from stream.push(block)
        yield from stream.finish()

    def recording(self, source: Recording) -> Recording:
        """The recording, corrected as it is read."""
        if not self.channels:
            return source
        edges = np.unique([0, source.num_samples, *(gap.start for gap in source.gaps if gap.samples_lost)])

        def fetch(start: int, stop: int) -> Samples:
            parts = []
            for index in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
                left, right = int(edges[index]), int(edges[index + 1])
                first, last = max(start, left), min(stop, right)
                before, after = min(self.reach, first - left), min(self.reach, right - last)
                parts.append(self.apply(source.read(first - before, last + after), before, after))
            return np.concatenate(parts, axis=1) if parts else np.empty((source.num_channels, 0), np.complex64)

        return replace(source, fetch=fetch)


class IqStream:
    """An `IqFilter` for blocks that arrive one by one. Indices and gaps are kept; the last `reach` samples wait."""

    def __init__(self, iq_filter: IqFilter) -> None:
        self._filter = iq_filter
        self._waiting: deque[tuple[int, int | None]] = deque()  # the end and the `lost_before` of each block
        self._held: Block | None = None
        self._done = 0

    def push(self, block: Block) -> list[Block]:
        """Take the next block, and return those that are now ready."""
        if not self._filter.channels:
            return [block]
        ready = self.finish() if self._held and block.first_index != self._held.end_index else []
        if self._held:
            self._held = Block(np.concatenate([self._held.samples, block.samples], axis=1), self._held.first_index)
        else:
            self._held, self._done = block, block.first_index
        self._waiting.append((block.end_index, block.lost_before))
        return ready + self._release(self._held, block.end_index - self._filter.reach)

    def finish(self) -> list[Block]:
        """Return the samples that were waiting for later ones."""
        ready = self._release(self._held, self._held.end_index) if self._held else []
        self._held = None
        return ready

    def _release(self, held: Block, stop: int) -> list[Block]:
        first, stop = self._done, max(stop, self._done)
        samples = self._filter.apply(held.samples, first - held.first_index, held.end_index - stop)
        ready: list[Block] = []
        while self._done < stop:
            end, lost_before = self._waiting.popleft()
            if end > stop:
                self._waiting.appendleft((end, None if lost_before is None else 0))
            end, start = min(end, stop), self._done
            if ready and lost_before == 0 and ready[-1].lost_before is not None:
                start, lost_before = ready[-1].first_index, ready.pop().lost_before
            ready.append(Block(samples[:, start - first : end - first], start, lost_before))
            self._done = end
        keep_from = max(stop - self._filter.reach, held.first_index)
        self._held = Block(held.samples[:, keep_from - held.first_index :].copy(), keep_from)
        return ready
