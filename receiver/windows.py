"""What the schemes' receivers all do with a window: cut a stretch out of it, and pass over one."""

import numpy as np

from captures.block import Samples
from receiver.contract import Frame, Step, Wanted, Window


def padded_cut(samples: Samples, start: int, count: int) -> Samples:
    """`count` samples of each channel from `start`, with zeros where there are none. It is a view if all are there."""
    if start >= 0 and start + count <= samples.shape[1]:
        return samples[:, start : start + count]
    out = np.zeros((len(samples), count), np.complex64)
    held = samples[:, max(start, 0) : max(start + count, 0)]
    out[:, max(-start, 0) :][:, : held.shape[1]] = held
    return out


def pass_over(window: Window, count: int, frame: Frame | None = None) -> Step:
    """Consume `count` samples in which the far end is not known, so that the canceller learns nothing from them."""
    return Step(count, frame, Wanted(np.zeros((len(window.samples), count), np.complex64), np.zeros(count, np.float32)))
