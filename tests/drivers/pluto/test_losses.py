"""No loss goes unreported. The stand-in's samples hold the time of their capture, which tells the truth."""

import numpy as np
import pytest

from captures.block import Block
from drivers.radio import RadioError
from tests.drivers.pluto.air import counter, times_of
from tests.drivers.pluto.unit import ADC, DAC
from tests.drivers.streaming import DEADLINE_S, read_blocks, white
from tests.waiting import wait_until

BLOCK = 4096
LONGER_THAN_THE_QUEUE_S = 0.1  # which is 16 blocks, or 66 ms


@pytest.fixture
def radio(pluto, unit):
    unit.signal = counter
    return pluto(buffer_samples=BLOCK)


def read_until_clean(radio, faults=()):
    """Read until the queue of faults is empty, and then until more blocks in a row are clean than the unit holds."""
    blocks, num_clean = [], 0
    while num_clean < 24 * BLOCK:
        blocks.append(radio.read(3000, timeout_s=DEADLINE_S))
        num_clean = 0 if faults or blocks[-1].lost_before is None else num_clean + blocks[-1].num_samples
    return blocks


def losses(blocks):
    """For each jump in time, whether the block that follows it is suspect."""
    times = times_of(np.hstack([block.samples[0] for block in blocks]))
    suspect = np.repeat([block.lost_before is None for block in blocks], [block.num_samples for block in blocks])
    return suspect[1:][np.diff(times) != 1].tolist()


@pytest.mark.parametrize("flags", ["prompt", "late", "never"])
def test_an_overflow_lies_in_a_suspect_span_whenever_it_is_flagged(radio, unit, flags):
    unit.flags = flags
    unit.pauses_s += [0, 0, 0, LONGER_THAN_THE_QUEUE_S]
    radio.start()

    found = losses(read_until_clean(radio, unit.pauses_s))

    assert found
    assert all(found)


@pytest.mark.parametrize("flags", ["prompt", "late"])
def test_a_loss_too_short_for_the_clock_is_found_by_the_flag(radio, unit, flags):
    unit.flags = flags
    unit.slips += [0, 0, 0, 10]
    radio.start()

    found = losses(read_until_clean(radio, unit.slips))

    assert found
    assert all(found)


def test_a_reader_that_falls_behind_is_told(radio, unit):
    radio.start()
    wait_until(lambda: unit.buffers[ADC].is_full)

    found = losses(read_until_clean(radio))

    assert found
    assert all(found)


def test_a_delay_that_the_units_queue_absorbs_is_no_loss(pluto, unit):
    unit.signal = counter
    unit.pauses_s += [0, 0.1]
    radio = pluto()
    radio.start()

    blocks = read_blocks(radio, 250_000)

    assert losses(blocks) == []
    assert {block.lost_before for block in blocks} == {0}


def test_a_unit_that_stalls_after_an_overflow_is_started_again(radio, unit):
    unit.stalls_after_overflow = True
    unit.pauses_s += [0, 0, LONGER_THAN_THE_QUEUE_S]
    radio.start()
    first_buffer = unit.buffers[ADC]

    found = losses(read_until_clean(radio, unit.pauses_s))

    assert unit.buffers[ADC] is not first_buffer
    assert found
    assert all(found)


def test_a_unit_that_stays_stalled_is_an_error_and_is_silenced(radio, unit):
    radio.start(white(2000))
    unit.is_dead = True

    with pytest.raises(RadioError, match="stopped giving samples"):
        read_blocks(radio, 10**7)
    wait_until(lambda: unit.tx_gains_db == [-89.75])


def test_stop_does_not_wait_for_a_transfer_that_hangs(radio, unit):
    unit.pauses_s.append(DEADLINE_S)
    radio.start(white(2000))
    wait_until(lambda: not unit.pauses_s)
    with pytest.raises(TimeoutError):
        radio.read(100, timeout_s=0.01)

    radio.stop()

    wait_until(lambda: unit.is_silent, deadline_s=5)


@pytest.mark.parametrize("flags", ["prompt", "never"])
def test_what_is_heard_while_the_transmitter_runs_dry_is_suspect(radio, unit, flags):
    unit.flags = flags
    radio.start("stream")
    radio.write(Block(white(8 * BLOCK), 0), timeout_s=DEADLINE_S)
    blocks = read_blocks(radio, 30 * BLOCK, sizes=[BLOCK])

    dry_from = unit.antenna.bursts[-1].stop
    after = [block for block in blocks if times_of(block.samples[0])[-1] >= dry_from]
    assert after
    assert {block.lost_before for block in after} == {None}


def test_an_underflow_too_short_for_the_clock_is_found_by_the_flag(pluto, unit):
    radio = pluto()
    radio.start("stream")
    radio.write(Block(white(1_000_000), 0), timeout_s=DEADLINE_S)
    wait_until(lambda: any(words.any() for words in list(unit.pushed)))
    unit.buffers[DAC].flag = True

    assert None in {block.lost_before for block in read_blocks(radio, 200_000)}


def test_the_end_of_a_transmission_is_not_an_underflow(pluto, unit):
    radio = pluto(sample_rate_hz=2e6)
    radio.start("stream")
    radio.write(Block(white(30_000), 0), timeout_s=DEADLINE_S)
    radio.end_transmission()

    assert {block.lost_before for block in read_blocks(radio, 700_000)} == {0}
    wait_until(lambda: unit.is_silent)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["prompt", "late", "never"])
def test_in_a_soak_with_delays_around_the_length_of_the_queue_every_loss_is_reported(radio, unit, flags):
    rng = np.random.default_rng(5)
    unit.flags = flags
    unit.pauses_s += (rng.uniform(0.04, 0.11, 1500) * (rng.random(1500) < 0.03)).tolist()
    radio.start()

    blocks = read_until_clean(radio, unit.pauses_s)

    assert len(losses(blocks)) >= 15
    assert all(losses(blocks))
    assert sum(block.lost_before == 0 for block in blocks) > len(blocks) / 10  # suspecting everything would not do
