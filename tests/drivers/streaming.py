"""Ways to drive any radio in a test."""

import itertools

import numpy as np

from captures.block import Block

DEADLINE_S = 30


def white(num_samples, num_channels=1, seed=0, rms=0.2):
    parts = np.random.default_rng(seed).standard_normal((num_channels, 2 * num_samples), np.float32)
    return parts.view(np.complex64) * np.float32(rms / np.sqrt(2))


def send(radio, samples, sizes=(20_000,)):
    """Write in blocks whose sizes go round `sizes`, then end the transmission."""
    start, sizes = 0, itertools.cycle(sizes)
    while start < samples.shape[1]:
        block = Block(samples[:, start : start + next(sizes)], start)
        radio.write(block, timeout_s=DEADLINE_S)
        start = block.end_index
    radio.end_transmission()


def read_blocks(radio, num_samples, sizes=(20_000,)):
    blocks, sizes = [], itertools.cycle(sizes)
    while num_samples > 0:
        blocks.append(radio.read(min(next(sizes), num_samples), timeout_s=DEADLINE_S))
        num_samples -= blocks[-1].num_samples
    return blocks


def receive(radio, num_samples, sizes=(20_000,)):
    """Read samples, none of which may be lost."""
    blocks = read_blocks(radio, num_samples, sizes)
    assert [block.lost_before for block in blocks] == [0] * len(blocks)
    return np.hstack([block.samples for block in blocks])
