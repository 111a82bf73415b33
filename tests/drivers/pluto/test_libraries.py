"""Installations that go wrong, each in a Python of its own."""

import json
import subprocess
import sys

import pytest

from drivers.pluto.libraries import check_libraries

REPORT = """
import dataclasses, json
from drivers.pluto.libraries import check_libraries, load
from drivers.radio import RadioError
try:
    load()
except RadioError as error:
    print(json.dumps({"error": str(error), **dataclasses.asdict(check_libraries()[-1])}))
"""
FIND = "import ctypes.util; find = ctypes.util.find_library; ctypes.util.find_library = lambda name: {}"

pytestmark = pytest.mark.usefixtures("server")  # which skips where libiio is missing


def after(damage):
    done = subprocess.run([sys.executable, "-c", f"import sys\n{damage}\n{REPORT}"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_working_installation_is_reported_without_touching_a_radio(monkeypatch):
    for name in ("Context", "scan_contexts"):
        monkeypatch.delattr(f"iio.{name}")

    assert [(finding.check, finding.state) for finding in check_libraries()] == [("libiio", "ok"), ("pyadi-iio", "ok")]


@pytest.mark.parametrize(
    ("damage", "state", "seen", "cure"),
    [
        ("sys.modules['iio'] = None", "absent", "pylibiio", "fd-testbed[pluto]"),
        ("sys.modules['adi'] = None", "absent", "pyadi-iio", "fd-testbed[pluto]"),
        (FIND.format("None"), "absent", "the native libiio is not", "libiio 0.x"),
        # To the real 0.x binding, libiio 1.x is a library that lacks its symbols, as the C library does.
        (FIND.format("find('c')"), "failed", "does not match", "libiio 0.x"),
        ("import iio; iio.version = (1, 0, '')", "failed", "version 1.0", "pylibiio>=0.25,<1"),
    ],
    ids=["no binding", "no pyadi-iio", "no libiio", "old binding on new libiio", "both new"],
)
def test_each_missing_or_mismatched_library_has_its_cure(damage, state, seen, cure):
    found = after(damage)

    assert found["state"] == state
    assert seen in found["seen"]
    assert cure in found["cure"]
    assert found["cure"] in found["error"]


def test_a_new_binding_on_the_distributions_libiio_is_told_to_go_back(tmp_path):
    (tmp_path / "iio.py").write_text("raise FileNotFoundError('libiio 1.x')")  # as pylibiio 1.0 does on import

    found = after(f"sys.path.insert(0, {str(tmp_path)!r})")

    assert found["state"] == "failed"
    assert 'pip install "pylibiio>=0.25,<1"' in found["error"]


def test_the_driver_loads_nothing_that_a_bare_radio_server_lacks(server):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["scipy", "numba", "matplotlib", "sigmf", "h5py", "click"]))
from drivers.registry import open_radios
radio, = open_radios({server.name!r}, {{}})
radio.start()
print(radio.read(100, timeout_s=30).num_samples)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "100\n"
