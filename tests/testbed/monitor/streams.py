"""Clients and made-up streams for the monitor's tests."""

import http.client
import json
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np

from calibration.si.reading import take_reading, watch_probe
from testbed.monitor.board import Picture

DEADLINE_S = 60
PICTURE = Picture(
    {"received": [-40.0] * 256, "before": [-41.0] * 256, "after": [-90.0] * 256}, [1, 1], [0, 1], [[-9, -20]]
)


def point(position, **changes):
    levels = {"si_dbfs": -20.0, "residual_dbfs": -60.0, "cancellation_db": 40.0, "evm_db": -22.0}
    counts = {"frames_ok": 10, "frame_errors": 0, "samples_lost": 0, "samples_skipped": 0, "unknown_gaps": 0}
    return {"position": position, **levels, **counts, **changes}


def reading(gain, time_s):
    """The probe through one path of this gain, with noise 100 dB under full scale."""
    noise = 7e-6 * np.random.default_rng(0).standard_normal((1, 2 * 8192), np.float32).view(np.complex64)
    return take_reading(gain * np.tile(watch_probe(1), 8) + noise, time_s)


def strict(text):
    def refuse(name):
        raise AssertionError(f"{name} is not JSON")

    return json.loads(text, parse_constant=refuse)


def everything(board):
    return strict(board.view.message(0))


def points_of(message):
    return [point for update in message["history"] for point in update["points"]]


def connection(url):
    return closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=DEADLINE_S))


def fetch(url, path="/", method="GET", **headers):
    with connection(url) as link:
        link.request(method, path, headers=headers)
        response = link.getresponse()
        return response.status, response.read()


def messages(url):
    with connection(url) as link:
        link.request("GET", "/events")
        with link.getresponse() as response:
            yield from (strict(line.removeprefix(b"data: ")) for line in response if line.strip())


def listening_socket():
    return socket.create_server(("127.0.0.1", 0))


def line_with(words, stream):
    others = []
    for line in stream:
        if words in line:
            return line
        others.append(line)
    raise AssertionError(f"no {words!r} in {others}")


@contextmanager
def command(*arguments, cwd, **streams):
    """Run `testbed` with a monitor on a free port; give the process and the address that it printed."""
    line = [sys.executable, "-m", "testbed", *map(str, arguments), "--monitor-port", "0"]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    with subprocess.Popen(line, cwd=cwd, text=True, **streams) as process:
        try:
            yield process, line_with("the monitor is at http://127.0.0.1:", process.stderr).split()[-1]
        finally:
            process.kill()
