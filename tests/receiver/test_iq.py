from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from captures.block import Block, Gap
from captures.recording import Recording
from receiver.iq import Imbalance, IqFilter


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


CHANNELS = [Imbalance(0.02 * noise(1, 9).astype(complex), 0.1 - 0.2j), Imbalance(np.array([0.05j]), 0.3)]
GAPS = (Gap(100, 100, 7), Gap(103, 103, 50), Gap(400, 520, None), Gap(700, 700, 1), Gap(700, 702, None))
RECORDING = replace(Recording.from_array(noise(2, 2, 3000)), gaps=GAPS)


def slow_correction(samples, channel):
    v = samples.astype(complex) - channel.dc
    return v - np.convolve(v.conj(), channel.image_taps)[channel.reach :][: v.size]


def positions(blocks):
    """The stream index of each sample, whether it is suspect, and the counted losses."""
    indices = [index for block in blocks for index in range(block.first_index, block.end_index)]
    suspect = [block.lost_before is None for block in blocks for _ in range(block.num_samples)]
    return indices, suspect, {block.first_index: block.lost_before for block in blocks if block.lost_before}


def test_each_stretch_between_known_gaps_is_filtered_as_the_formula_says():
    stretches = np.split(RECORDING.read(), [100, 103, 700], axis=1)
    expected = [np.concatenate([slow_correction(s[row], c) for s in stretches]) for row, c in enumerate(CHANNELS)]

    np.testing.assert_allclose(IqFilter(CHANNELS).recording(RECORDING).read(), expected, atol=2e-6)


@given(st.sampled_from([1, 2, 3, 5, 63, 64, 65, 1000, 5000]))
def test_a_stream_gives_the_same_bits_indices_and_gaps_however_it_is_cut(block_samples):
    blocks = list(IqFilter(CHANNELS).blocks(RECORDING.blocks(block_samples)))

    joined = np.concatenate([block.samples for block in blocks], axis=1)
    np.testing.assert_array_equal(joined, IqFilter(CHANNELS).recording(RECORDING).read())
    assert positions(blocks) == positions(list(RECORDING.blocks()))


@given(st.integers(0, 3000), st.integers(0, 900))
def test_any_part_of_a_recording_equals_that_part_of_the_whole(start, count):
    corrected = IqFilter(CHANNELS).recording(RECORDING)

    np.testing.assert_array_equal(corrected.read(start, start + count), corrected.read()[:, start : start + count])


@pytest.mark.parametrize("period", [3, 64])
def test_a_loop_is_corrected_across_its_seam(period):
    x = noise(3, 2, period)

    middle = IqFilter(CHANNELS).apply(np.tile(x, 5))[:, 2 * period : 3 * period]

    np.testing.assert_array_equal(IqFilter(CHANNELS).loop(x), middle)


@pytest.mark.parametrize("side", ["rx", "tx"])
def test_neither_image_nor_dc_is_left(side):
    channel, n = CHANNELS[0], np.arange(1024)
    tone = np.exp(2j * np.pi * n / 8).astype(np.complex64)

    def front_end(u):
        return u + np.convolve(u.conj(), channel.image_taps, "same") + channel.dc

    if side == "rx":
        result = channel.corrected(front_end(tone))
    else:
        result = front_end(channel.ahead_of_transmitter().corrected(tone))

    spectrum = abs(np.fft.fft(result[256:768])) / 512
    assert spectrum[64] == pytest.approx(1, abs=0.02)
    assert max(spectrum[0], spectrum[-64]) < 1e-6  # the rounding of float32


def test_a_filter_with_no_channels_changes_nothing():
    block = Block(noise(4, 3, 10), 5, None)

    assert list(IqFilter().blocks([block])) == [block]
    assert IqFilter().recording(RECORDING) is RECORDING
    np.testing.assert_array_equal(IqFilter().loop(block.samples), block.samples)
