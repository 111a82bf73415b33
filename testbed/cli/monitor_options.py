"""`--monitor` and `--monitor-port`, and the monitor's life around a command."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import click

from testbed.cli.options import F

if TYPE_CHECKING:
    from testbed.monitor.board import Board
    from testbed.monitor.server import Server

DEFAULT_PORT = 8750
UNATTENDED_WAIT_S = 5.0

_RECONNECT_S = 0.7  # in which a page that was left open finds a new server


def monitor(command: F) -> F:
    """Add both options, passed as `monitor` and `monitor_port`."""
    flag = click.option("--monitor", is_flag=True, help="Serve a live page on this machine, and print its address.")
    port = click.option(
        "--monitor-port",
        type=click.IntRange(0, 65535),
        metavar="PORT",
        help=f"As --monitor, on this port; 0 takes a free one.  [default: {DEFAULT_PORT}]",
    )
    return flag(port(command))


@contextmanager
def monitoring(
    wanted: bool, port: int | None, title: str, description: object = None, *, linger: bool = True
) -> Iterator["Board | None"]:
    """Serve a board during the block, if either option was given.

    Args:
        linger: Whether to wait afterwards for a page to be opened, if none has been.
    """
    if not wanted and port is None:
        yield None
        return
    from testbed.monitor.board import Board
    from testbed.monitor.server import serve

    with serve(Board(title, description), DEFAULT_PORT if port is None else port) as server:
        click.echo(f"the monitor is at {server.url}", err=True)
        yield server.board
        server.board.end()
        if linger:
            with suppress(KeyboardInterrupt):  # The work is done, and its result printed.
                _wait_for_a_page(server)


def _wait_for_a_page(server: "Server") -> None:
    """A short stream is over before anyone has opened the address. A script is not kept waiting for long."""
    if server.ending_seen.wait(_RECONNECT_S):
        return
    is_attended = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()
    how_long = "until then, or Ctrl-C" if is_attended else f"for {UNATTENDED_WAIT_S:g} s"
    click.echo(f"the stream has ended; open {server.url} to see it (waiting {how_long})", err=True)
    deadline_s = time.monotonic() + UNATTENDED_WAIT_S
    while is_attended or time.monotonic() < deadline_s:
        if server.ending_seen.wait(0.1):  # On Windows, Ctrl-C does not end a wait.
            return
