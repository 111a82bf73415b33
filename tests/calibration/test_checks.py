from dataclasses import replace

import numpy as np
import pytest

from calibration.checks import clipped_fraction, unbroken_excerpt
from captures.block import Gap
from captures.recording import Recording
from tests.calibration.truth import noise

NOISE = noise(np.random.default_rng(3), 20000)
TONE = np.exp(2j * np.pi * 0.01234 * np.arange(20000))


def cut(samples, limit):
    return np.clip(samples.real, -limit, limit) + 1j * np.clip(samples.imag, -limit, limit)


@pytest.mark.parametrize("scale", [0.01, 0.5, 1024])
def test_clipping_is_counted_on_any_scale(scale):
    expected = np.mean(np.maximum(abs(NOISE.real), abs(NOISE.imag)) >= 2)

    assert clipped_fraction((scale * cut(NOISE, 2)).astype(np.complex64)) == expected > 0.005


@pytest.mark.parametrize(
    "samples",
    [5 * NOISE, np.round(NOISE / 2), np.round(100 * TONE), 1j ** np.arange(1000), np.tile(NOISE[:100], 200)],
    ids=["over 1.0", "a few codes", "rounded tone", "four values", "noiseless loop"],
)
def test_what_only_looks_like_clipping_passes(samples):
    assert clipped_fraction(samples.astype(np.complex64)) == 0


def test_the_excerpt_avoids_gaps_suspect_samples_and_silence():
    samples = NOISE * (np.arange(20000) >= 6000)
    gaps = Gap(6000, 6000, 5), Gap(9000, 18000, None)

    start, excerpt = unbroken_excerpt(replace(Recording.from_array(samples), gaps=gaps), 10000)

    assert (start, excerpt.shape) == (6000, (1, 3000))
