"""The process that serves a radio for a `testbed serve` whose own Python cannot load the radio's library."""

import json
import logging
import os
import signal
import sys
import threading
import warnings
from pathlib import Path

from captures.errors import InputError
from drivers.radio import RadioError
from drivers.server import Offer, serve


def main() -> None:
    """Serve the `Offer` that the one argument gives in JSON, until standard input closes."""
    fields = json.loads(sys.argv[1])
    offer = Offer(**fields | {"key_file": fields["key_file"] and Path(fields["key_file"])})
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    warnings.showwarning = lambda message, *_, **__: logging.warning("warning: %s", message)
    try:
        serve(offer, _announce)
    except (InputError, RadioError) as error:
        print("InputError" if isinstance(error, InputError) else "RadioError", json.dumps(str(error)), flush=True)
        sys.exit(1)


def _announce(address: str) -> None:
    print(address, flush=True)
    os.dup2(2, 1)  # Nobody reads that pipe any more.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    while os.read(0, 4096):
        pass
    signal.raise_signal(signal.SIGTERM)
