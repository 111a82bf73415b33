"""Whole commands, through the radio server, pyadi-iio and libiio."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.drivers.pluto.air import counter, times_of
from tests.drivers.pluto.stand_in import stand_ins
from tests.drivers.streaming import white
from tests.waiting import wait_until

FREQUENCY = "--set", "frequency_hz=915e6"
RATE_HZ = 600e3


def test_record_takes_a_gap_free_capture_of_a_cycle_far_above_the_rate_of_the_link(testbed, server, unit):
    unit.signal = counter
    np.save("tx.npy", white(5001)[0])
    fast = "--set", "sample_rate_hz=30.72e6"

    done = testbed(
        "record", "--radio", server.name, *FREQUENCY, *fast, "--samples", 3e6, "--tx", "tx.npy", "-o", "rx.npy"
    )

    assert done.status == 0, done.err
    assert testbed("inspect", "rx.npy", "--json").json["gaps"] == []
    assert (np.diff(times_of(np.load("rx.npy"))) == 1).sum() == 3e6 - 1
    assert len(unit.pushed) == 1
    assert unit.is_silent


def test_a_recording_marks_an_overflow_as_a_loss_of_unknown_length(testbed, server, unit):
    unit.signal = counter
    unit.pauses_s += [0, 0, 0, 0.4]

    assert testbed("record", "--radio", server.name, "--samples", 1e6, "-o", "rx.npy").status == 0

    gaps = testbed("inspect", "rx.npy", "--json").json["gaps"]
    jumps = np.flatnonzero(np.diff(times_of(np.load("rx.npy"))) != 1) + 1
    assert jumps.size
    assert all(any(gap["start"] <= jump < gap["end"] and gap["samples_lost"] is None for gap in gaps) for jump in jumps)


def test_run_without_a_frequency_is_refused_and_sends_nothing(testbed, server, unit):
    testbed("run", "--radio", server.name).assert_refused("frequency_hz")

    assert not unit.has_been_loud


def run(folder, *servers, seconds):
    """In a process of its own and at a low rate, so that the stand-in keeps time on a busy machine."""
    radios = [f"{flag}={server.name}" for flag, server in zip(["--radio", "--far-radio"], servers, strict=False)]
    options = [*radios, *FREQUENCY, "--set", f"sample_rate_hz={RATE_HZ}", "--seconds", str(seconds), "--out", folder]
    options += ["--set", "max_lag_s=60"]  # A slow decoder must not skip what the test counts.
    done = subprocess.run([sys.executable, "-m", "testbed", "run", *options, "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(server.unit.is_silent for server in servers)
    return json.loads(done.stdout)


def assert_decoded_and_cancelled(node):
    assert node["samples_lost"] == 0
    assert node["frames_ok"] >= 0.95 * node["frames_sent"] > 0
    assert node["cancellation_db"] > 44  # The self-interference is about 47 dB above the noise.
    assert node["residual_over_noise_db"] < 3


@pytest.mark.slow
def test_a_run_on_one_pluto_cancels_its_self_interference_and_decodes_a_far_end_from_software(tmp_path, server):
    result = run(tmp_path / "run", server, seconds=1)

    assert_decoded_and_cancelled(result)
    assert result["far_end"] == "software"


@pytest.mark.slow
def test_a_run_on_two_plutos_decodes_both_ways(tmp_path):
    with stand_ins(2) as servers:
        result = run(tmp_path / "run", *servers, seconds=2)

    assert_decoded_and_cancelled(result)
    assert_decoded_and_cancelled(result["far"])
    assert [radio["identity"] for radio in result["radios"]] == [server.unit.serial for server in servers]


@pytest.mark.slow
def test_a_run_reports_an_overflow_and_finds_its_alignment_again(tmp_path, threads, server, unit):
    def overflow_once_on_the_air():
        wait_until(lambda: len(unit.pushed) > 26, deadline_s=240)
        unit.pauses_s.append(0.95)  # The unit's queue lasts 0.87 s.

    threads.submit(overflow_once_on_the_air)
    result = run(tmp_path / "run", server, seconds=3)

    assert result["samples_lost"] is None
    (gap,) = result["gaps"]
    assert gap["end"] < 0.6 * result["num_samples"]
    assert result["frames_ok"] >= 0.9 * result["frames_sent"]  # so most of those after the gap
    assert result["cancellation_db"] > 44
