"""CPU time of the streaming IQ correction, beside `numpy.convolve` doing the same on whole blocks."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from captures.block import Block, contiguous_blocks
from receiver.iq import Imbalance, IqFilter

BLOCK_SAMPLES, NUM_BLOCKS = 1 << 15, 64


def main() -> None:
    samples = np.random.default_rng(0).standard_normal((1, 2 * BLOCK_SAMPLES), np.float32).view(np.complex64)
    blocks = list(contiguous_blocks([samples] * NUM_BLOCKS))
    for num_taps in (1, 7, 41):
        imbalance = Imbalance(0.01 * samples[0, :num_taps].astype(np.complex128), 0.01)
        ours, peer = (_ns_per_sample(partial(correct, imbalance, blocks)) for correct in (_stream, _with_numpy))
        print(f"{num_taps:2} taps: {ours:.1f} ns a sample, {peer / ours:.1f} times as fast as NumPy")


def _stream(imbalance: Imbalance, blocks: list[Block]) -> None:
    for _ in IqFilter([imbalance]).blocks(blocks):
        pass


def _with_numpy(imbalance: Imbalance, blocks: list[Block]) -> None:
    for block in blocks:
        centred = block.samples[0] - np.complex64(imbalance.dc)
        centred -= np.convolve(centred.conj(), imbalance.image_taps.astype(np.complex64), "same")


def _ns_per_sample(work: Callable[[], None]) -> float:
    times = []
    for _ in range(5):
        start = time.process_time_ns()
        work()
        times.append(time.process_time_ns() - start)
    return min(times) / (NUM_BLOCKS * BLOCK_SAMPLES)


if __name__ == "__main__":
    main()
