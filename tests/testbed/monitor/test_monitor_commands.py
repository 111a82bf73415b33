import os
import signal

import numpy as np
import pytest

from testbed.cli import monitor_options
from tests.testbed.monitor.streams import DEADLINE_S, command, line_with, listening_socket, messages, points_of, strict

UNOPENABLE = ["--radio", "replay:missing.npy"]


@pytest.fixture
def capture(tmp_path):
    np.save(tmp_path / "rx.npy", 1e-3 * np.random.default_rng(0).standard_normal(40_000, np.float32).view(np.complex64))
    return tmp_path / "rx.npy"


@pytest.mark.parametrize("arguments", [["run", *UNOPENABLE], ["calibrate", "si", "--watch", *UNOPENABLE]])
def test_a_busy_port_is_refused_before_a_radio_is_opened(testbed, tmp_path, monkeypatch, arguments):
    with listening_socket() as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(monitor_options, "DEFAULT_PORT", port)
        for option in (["--monitor"], ["--monitor-port", port]):
            testbed(*arguments, *option).assert_refused(f"port {port} is in use", "--monitor-port")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["run", "--monitor-port", "70000"], "65535"),
        (["receive", ".", "--monitor"], "one capture"),
        (["calibrate", "si", "--radio", "emulated", "--monitor"], "--watch"),
    ],
)
def test_a_monitor_that_cannot_be_had_is_refused(testbed, arguments, complaint):
    testbed(*arguments).assert_refused(complaint)


def test_a_script_gets_the_same_json_and_is_not_kept_waiting(testbed, capture, monkeypatch):
    monkeypatch.setattr(monitor_options, "UNATTENDED_WAIT_S", 0.1)
    watched = testbed("receive", capture, "--json", "--monitor-port", 0)
    assert watched.json == testbed("receive", capture, "--json").json
    assert "the monitor is at http://127.0.0.1:" in watched.err


@pytest.mark.slow
def test_a_runs_last_figures_are_those_that_it_prints(tmp_path):
    with command("run", "--seconds", 0.2, "--json", cwd=tmp_path) as (process, url):
        received = list(messages(url))
        result = strict(process.communicate(timeout=DEADLINE_S)[0])

    total = received[-1]["status"]["total"]
    assert (total["frames_ok"], total["cancellation_db"]) == (result["frames_ok"], result["cancellation_db"])
    assert received[-1]["about"]["noise_dbfs"] == result["noise_dbfs"]
    assert any(message["picture"] and message["picture"]["symbols"] for message in received)


@pytest.mark.slow
def test_every_reading_of_a_watch_reaches_the_page(tmp_path):
    arguments = ["calibrate", "si", "--radio", "emulated", "--watch", "--seconds", 1, "--json"]
    with (tmp_path / "out").open("w") as out, command(*arguments, cwd=tmp_path, stdout=out) as (process, url):
        shown = [point["residual_dbfs"] for message in messages(url) for point in points_of(message)]
        assert process.wait(DEADLINE_S) == 0
    readings = strict((tmp_path / "out").read_text())["readings"]
    assert shown == [reading["level_dbfs"] for reading in readings] != []


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("way_out", ["page", "ctrl-c"])
def test_at_a_terminal_a_short_stream_waits_to_be_seen(capture, way_out):
    ours, theirs = os.openpty()
    with (
        os.fdopen(ours),
        os.fdopen(theirs),
        command("receive", capture, cwd=capture.parent, stdin=theirs, stdout=theirs) as running,
    ):
        process, url = running
        assert "until then, or Ctrl-C" in line_with(f"open {url} to see it", process.stderr)
        if way_out == "page":
            (message,) = messages(url)
            assert (message["status"]["state"], len(message["picture"]["spectra_dbfs"]["after"])) == ("ended", 256)
        else:
            process.send_signal(signal.SIGINT)
        assert process.wait(DEADLINE_S) == 0
