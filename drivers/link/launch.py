"""Starting a radio server in a process of its own, under this Python or another."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.link.address import FREE_LOOPBACK_PORT
from drivers.radio import RadioError

_START_TIMEOUT_S = 60.0
_EXIT_TIMEOUT_S = 20.0

# Another Python must get our two packages and nothing that is installed beside them, least of all our NumPy.
# The working folder is left off the path too, so that a user's own files cannot stand in for a module.
_BOOTSTRAP = """\
import sys
sys.path[:] = [sys.argv.pop(1), *filter(None, sys.path)]
import captures, drivers
del sys.path[0]
from drivers.server import main
main()
"""


def server_command(spec: str, python: str = sys.executable) -> list[str]:
    """The command line that serves the radio `spec`. More options of `python -m drivers.server` may follow it."""
    return [python, "-c", _BOOTSTRAP, str(Path(__file__).resolve().parents[2]), f"--radio={spec}"]


@contextmanager
def launch(spec: str, python: str = sys.executable) -> Iterator[str]:
    """Serve the radio `spec` on a free loopback port, and yield the address.

    The server is in its own process group, so the terminal's Ctrl-C reaches only us and we stop the radio in good
    order. It ends when its standard input closes, which the system sees to even if we are killed.
    """
    try:
        process = subprocess.Popen(
            [*server_command(spec, python), f"--bind={FREE_LOOPBACK_PORT}", "--child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError as error:
        raise RadioError(f"cannot start the radio server with {python}: {error.strerror}") from error
    assert process.stdin
    with process:
        try:
            yield _address(process, python)
        finally:
            process.stdin.close()
            try:
                process.wait(_EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _address(process: "subprocess.Popen[bytes]", python: str) -> str:
    assert process.stdout
    deadline = threading.Timer(_START_TIMEOUT_S, process.kill)
    deadline.start()
    try:
        for line in process.stdout:
            if line.startswith(b"tcp://"):
                return line.decode().strip()
    finally:
        deadline.cancel()
    raise RadioError(f"the radio server did not start under {python}; it needs NumPy and pyzmq there")
