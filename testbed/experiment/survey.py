"""Snapshots from all through a stream, gathered for the report."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from receiver.cancel.canceller import Canceller
from receiver.pipeline import Span
from testbed.snapshot import STAGES, Snapshot, take_snapshot

_NUM_SNAPSHOTS = 40


class Survey:
    """Keeps the best class of snapshots, as the score does: of frames if there are any, and held out if any are."""

    def __init__(self, num_samples: int) -> None:
        self._interval = num_samples // _NUM_SNAPSHOTS
        self._due: dict[tuple[bool, bool], int] = defaultdict(int)
        self._taken: dict[tuple[bool, bool], list[Snapshot]] = defaultdict(list)

    def add(self, span: Span, cancellers: Sequence[Canceller]) -> None:
        kind = span.frame is not None, span.held_out
        if span.first_index >= self._due[kind] and (snapshot := take_snapshot(span, cancellers)):
            self._taken[kind].append(snapshot)
            self._due[kind] = span.first_index + self._interval

    @property
    def snapshots(self) -> list[Snapshot]:
        return self._taken[max(self._taken)] if self._taken else []

    def spectra(self) -> dict[str, NDArray[np.float64]]:
        """The mean of each stage; empty if the stream was too short."""
        snapshots = self.snapshots
        return {stage: np.mean([s.spectra[stage] for s in snapshots], axis=0) for stage in STAGES} if snapshots else {}

    def symbols(self) -> Samples:
        return np.concatenate([np.zeros(0, np.complex64), *(snapshot.symbols.ravel() for snapshot in self.snapshots)])
