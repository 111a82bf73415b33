import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from calibration.preambles.scan import scan
from captures.recording import Recording
from tests.calibration.preambles import air


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def starts(samples):
    recording = samples if isinstance(samples, Recording) else Recording.from_array(samples)
    return [start for found in scan(recording, Fraction(1)) for start in found.starts.tolist()]


@pytest.mark.parametrize(
    "conditions",
    [
        {"gap": 0},
        {"snr_db": 5},
        {"snr_db": 300},
        {"cfo_hz": -600e3},
        {"streams": 1, "gap": 0},
        {"streams": 2, "snr_db": 5},
    ],
    ids=str,
)
def test_every_packet_is_found_once_under_imbalance_and_strong_dc(rng, conditions):
    samples, truth = air.traffic(rng, 100, **conditions)

    assert starts(air.imbalanced(samples) + 20 - 10j) == truth.tolist()


def test_with_echoes_a_packet_is_timed_on_one_of_its_paths(rng):
    samples, truth = air.traffic(rng, 100, snr_db=10, spread=3)

    assert set(starts(samples) - truth) <= set(range(12))


@pytest.mark.slow
def test_with_echoes_the_second_training_of_802_11n_is_not_a_packet(rng):
    samples, truth = air.traffic(rng, 2000, streams=1, spread=3)

    assert len(starts(samples)) == truth.size


@pytest.mark.parametrize("tone_rad", [0.05, 0.37, 2.0])
def test_a_tone_6_db_down_hides_no_packet(rng, tone_rad):
    samples, truth = air.traffic(rng, 20)

    assert starts(samples + 0.5 * np.exp(1j * tone_rad * np.arange(samples.size))) == truth.tolist()


def test_a_packet_is_found_though_the_head_of_its_short_field_is_lost(rng):
    samples, truth = air.traffic(rng, 20)
    samples[truth[:, None] + np.arange(80)] = 0

    assert starts(samples) == truth.tolist()


def test_a_weak_packet_is_found_straight_after_a_strong_one(rng):
    samples = np.concatenate([1000 * air.packet(rng), air.packet(rng), 1000 * air.packet(rng)])

    assert starts(samples + 0.1 * air.gaussian(rng, samples.size)) == [0, 640, 1280]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_does_not_matter(rng, scale):
    samples, truth = air.traffic(rng, 3)

    assert starts(scale * samples) == truth.tolist()


def test_a_cut_packet_is_found_just_if_what_the_estimators_use_is_there(rng):
    samples = air.traffic(rng, 1, gap=0, streams=1)[0] + 3

    for cut in range(0, 700, 9):
        assert starts(samples[cut:]) == ([-cut] if cut <= 27 else [])
    for length in range(6, 340, 9):
        assert starts(samples[:length]) == ([0] if length >= 312 else [])


def test_a_packet_at_the_seam_of_two_stretches_is_found_once(rng):
    sent = air.packet(rng)

    for start in (32400, 32740, 32741, 32768):
        assert starts(np.pad(sent, (start, 1000))) == [start]


@pytest.mark.parametrize("kind", ["noise", "narrow noise", "counts", "tone", "short fields", "long fields", "data"])
def test_what_is_not_a_preamble_gives_no_packet(rng, kind):
    count = 160_000
    noise = air.gaussian(rng, count)
    samples = {
        "noise": lambda: noise + 100,
        "narrow noise": lambda: np.convolve(noise, np.hanning(40)),
        "counts": lambda: (0.4 * noise).round(),
        "tone": lambda: np.exp(0.3j * np.arange(count)) + 0.1 * noise,
        "short fields": lambda: air.field(air.SHORT, 0, count) + 0.3 * noise,
        "long fields": lambda: air.field(air.LONG, 0, count) + 0.1 * noise,
        "data": lambda: np.concatenate(air.data_symbols(rng, count // 80)),
    }[kind]()

    assert starts(samples) == []


def test_a_long_capture_is_scanned_in_bounded_memory(rng):
    piece = np.pad(air.packet(rng), (0, 100_000 - 640)).astype(np.complex64)
    recording = replace(
        Recording.from_array(piece),
        num_samples=5_000_000,
        fetch=lambda start, stop: piece[None, np.arange(start, stop) % piece.size],
    )

    tracemalloc.start()
    found = starts(recording)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert found == list(range(0, 5_000_000, 100_000))
    assert peak_bytes < 8e6  # The samples take 40e6.
