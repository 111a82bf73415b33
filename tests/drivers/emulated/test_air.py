"""The lock step between two emulated nodes."""

import numpy as np
import pytest

from captures.block import Block
from drivers.client import connect
from drivers.emulated import air
from drivers.emulated.model import simulate
from drivers.emulated.settings import Settings
from tests.drivers.streaming import DEADLINE_S, read_blocks, receive, send, white

LENGTH = 300_000
A, B = white(LENGTH, seed=1), white(LENGTH, seed=2)


@pytest.fixture(autouse=True)
def short_queues(monkeypatch):
    monkeypatch.setattr(air, "QUEUE_SAMPLES", 60_000)


def exchange(threads, radios, write_sizes=(20_000,), read_sizes=(20_000,), lengths=(LENGTH, LENGTH)):
    jobs = []
    for radio, samples, length in zip(radios, (A, B), lengths, strict=True):
        radio.start("stream")
        jobs += threads.submit(send, radio, samples, write_sizes), threads.submit(receive, radio, length, read_sizes)
    results = [job.result(DEADLINE_S) for job in jobs]
    for radio in radios:
        radio.stop()
    return results[1::2]


@pytest.mark.parametrize(
    ("values", "far_values"),
    [
        ({}, {}),
        ({"latency_samples": -100_000.5}, {"latency_samples": 120_000.0}),
        ({"far_delay_samples": -70_000.0, "clock_offset_ppm": -500.0}, {}),
        ({"si_over_noise_db": None, "far_delay_samples": 70_000.0}, {"rx_channels": 2}),
    ],
)
def test_samples_do_not_depend_on_blocks_or_threads(opened, threads, values, far_values):
    cuts = [([LENGTH], [LENGTH]), ([1, 777, 20_001], [5000, 3, 999])]

    whole, ragged = (exchange(threads, opened("emulated", values, far_values), *cut) for cut in cuts)

    assert np.array_equal(whole[0], ragged[0])
    assert np.array_equal(whole[1], ragged[1])
    assert np.array_equal(whole[0], simulate(Settings(**values), A, B, far=Settings(**values | far_values)))


def test_one_thread_can_read_nearly_as_far_as_it_has_written(opened):
    [radio] = opened("emulated", {"latency_samples": 0.0})
    radio.start("stream")
    received = []
    for start in range(0, 20_000, 1000):
        radio.write(Block(A[:, start : start + 1000], start), timeout_s=0)
        received.append(radio.read(5000, timeout_s=0).samples)
    received = np.hstack(received)

    assert 19_900 < received.shape[1] < 20_000
    assert np.array_equal(received, simulate(Settings(latency_samples=0), A)[:, : received.shape[1]])


def test_reception_waits_for_the_other_node_in_every_round(opened):
    own, far = opened("emulated", {}, {})
    for _ in range(2):
        own.start()
        with pytest.raises(TimeoutError, match="start its other node"):
            own.read(1000, timeout_s=0)
        far.start("stream")
        assert own.read(1000, timeout_s=0).num_samples < 337 + 211  # all that comes before the far signal
        with pytest.raises(TimeoutError, match="write more"):
            own.read(1000, timeout_s=0)
        far.stop()
        assert own.read(1000, timeout_s=DEADLINE_S).lost_before == 0
        own.stop()


@pytest.mark.parametrize("calls", [["close"], ["start", "stop"], ["start"]])
def test_a_far_node_that_is_gone_or_off_is_silence(opened, calls):
    own, far = opened("emulated", {}, {})
    for call in calls:
        getattr(far, call)()
    own.start()

    assert np.array_equal(receive(own, 30_000), simulate(Settings(), None, num_samples=30_000))


def test_a_full_queue_refuses_a_block_whole(opened):
    [radio] = opened("emulated", {})
    radio.start("stream")
    radio.write(Block(A[:, :100_000], 0), timeout_s=0)
    with pytest.raises(TimeoutError):
        radio.write(Block(B, 100_000), timeout_s=0.01)
    first = receive(radio, 90_000)
    radio.write(Block(A[:, 100_000:], 100_000), timeout_s=0)
    radio.end_transmission()

    assert np.array_equal(np.hstack([first, receive(radio, LENGTH - 90_000)]), simulate(Settings(), A))


def test_an_unread_node_stalls_nobody_and_is_told_what_it_lost(opened, threads, monkeypatch):
    far_truth = exchange(threads, opened("emulated", {}, {}))[1]
    monkeypatch.setattr(air, "_FIRST_READ_S", 0.0)
    own, far = opened("emulated", {}, {})
    own.start("stream")
    far.start("stream")
    writers = [threads.submit(send, own, A), threads.submit(send, far, B)]

    assert np.array_equal(receive(own, LENGTH), simulate(Settings(), A, B))
    assert [writer.result(DEADLINE_S) for writer in writers] == [None, None]
    [late] = read_blocks(far, 1)
    assert late.lost_before == late.first_index > 0
    assert np.array_equal(receive(far, 500), far_truth[:, late.end_index :][:, :500])


def test_a_reader_that_pauses_loses_nothing(opened):
    own, far = opened("emulated", {"reader_patience_s": 1000.0}, {})
    own.start("stream")
    far.start()
    own.write(Block(A, 0), timeout_s=0)
    receive(far, 10)
    receive(own, LENGTH - 1000)

    with pytest.raises(TimeoutError):
        own.write(Block(A, LENGTH), timeout_s=0.01)
    assert far.read(10, timeout_s=0).first_index == 10


def test_a_node_that_starts_again_joins_the_other_where_it_has_got_to(opened):
    still = {"noise": False, "adc_bits": None, "phase_noise_deg": 0.0, "cfo_hz": 0.0, "clock_offset_ppm": 0.0}
    own, far = opened("emulated", still, {})
    far.start(B)
    own.start()
    whole = receive(own, 30_000)
    receive(far, 20_000)
    own.stop()
    own.start()

    assert np.allclose(receive(own, 10_000), whole[:, 20_000:], atol=1e-7)


def test_rounds_share_the_channels_but_not_the_noise(opened, threads):
    radios = opened("emulated", {"phase_noise_deg": 0.0, "uncommon_phase_noise_deg": 0.0}, {})

    first, second = (exchange(threads, radios)[0] for _ in range(2))

    assert 10 * np.log10(np.var(first - second) / 2) == pytest.approx(-70, abs=0.2)


@pytest.mark.parametrize("period", [7, 20_011])
def test_a_loop_is_the_array_written_over_and_over(opened, period):
    [radio] = opened("emulated", {})
    radio.start(A[:, :period])

    looped = np.tile(A[:, :period], 60_000 // period + 1)
    assert np.array_equal(receive(radio, 50_000), simulate(Settings(), looped, num_samples=50_000))


def test_the_nodes_see_opposite_frequency_offsets(opened):
    radios = opened("emulated", {"si_over_noise_db": None, "cfo_hz": 50e3}, {})
    for radio in radios:
        radio.start(np.full((1, 8), 0.2, np.complex64))

    peaks = [abs(np.fft.fft(receive(radio, 4000)[0])).argmax() for radio in radios]

    assert np.fft.fftfreq(4000, 1 / 2e6)[peaks] == pytest.approx([50e3, -50e3])


def test_zeromq_changes_no_sample_in_any_round(opened, threads, server_for):
    direct = opened("emulated", {}, {})
    with connect(server_for("emulated"), {}, {}) as remote:
        for _ in range(3):
            assert np.array_equal(exchange(threads, remote), exchange(threads, direct))
