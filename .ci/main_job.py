"""The main job, through the `testbed` command that is installed beside this Python."""

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

COMMAND = str(Path(sys.executable).with_name("testbed"))


def testbed(*arguments):
    return json.loads(subprocess.check_output([COMMAND, *arguments, "--json"], cwd=folder))


assert "site-packages" in find_spec("testbed").origin
assert not any(map(find_spec, ["adi", "iio", "uhd", "distributed"]))

with tempfile.TemporaryDirectory() as folder:
    live = testbed("run", "--seconds", "0.1", "--out", "run")
    assert live["frames_ok"] == live["frames_sent"] == testbed("receive", "run")["frames_ok"] == 28
    assert "28 of 28" in Path(folder, "run", "report.html").read_text()
    assert testbed("run", "--radio", "replay:reference:plain")["frames_ok"] == 11

    watched = [COMMAND, "receive", "run", "--monitor-port", "0"]
    with subprocess.Popen(watched, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        address = next(line.split()[-1] for line in process.stderr if "http://127.0.0.1" in line)
        for page, text in (("", b"<canvas"), ("monitor.js", b"EventSource")):
            assert text in build_opener(ProxyHandler({})).open(address + page, timeout=30).read()
        process.communicate(timeout=60)
    assert process.returncode == 0
