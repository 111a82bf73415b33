"""How much self-interference a stream held, and how much was left."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from captures.measure import to_db
from receiver.cancel.drift import Tracked
from receiver.contract import Frame


@dataclass(frozen=True)
class Score:
    """Each channel's power before and after cancellation, with DC and the decoded far end taken out of both."""

    before: NDArray[np.float64]
    after: NDArray[np.float64]
    num_samples: int
    held_out: bool
    of_frames: bool

    @property
    def cancellation_db(self) -> float:
        return to_db(self.before.sum()) - to_db(self.after.sum())

    @property
    def channel_cancellation_db(self) -> list[float]:
        return [to_db(before) - to_db(after) for before, after in zip(self.before, self.after, strict=True)]


class Scorer:
    """Scores on the best class of samples that the stream has.

    Where frames were decoded, only their samples count: elsewhere a frame that was missed or cut short would pass for
    self-interference. Within a class, samples that the model was fitted to count only if there are no others.
    """

    def __init__(self, num_channels: int) -> None:
        self._sums: dict[tuple[int, bool], list[list[float]]] = defaultdict(
            lambda: np.zeros((num_channels, 3)).tolist()
        )

    def add(self, channels: Sequence[Tracked], frame: Frame | None, held_out: bool) -> None:
        if channels and channels[0].num_seen:
            rank = 0 if frame is None else 1 if frame.ok is False else 2
            for sums, channel in zip(self._sums[rank, held_out], channels, strict=True):
                sums[:] = sums[0] + channel.energy_before, sums[1] + channel.energy_after, sums[2] + channel.num_seen

    def result(self) -> Score | None:
        if not self._sums:
            return None
        best = max(self._sums)
        before, after, count = np.transpose(self._sums[best])
        return Score(before / count, after / count, int(count[0]), held_out=best[1], of_frames=best[0] > 0)
