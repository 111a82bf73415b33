"""A USRP for tests: the fake `uhd` module, in this process and in every server that it launches."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from drivers.usrp.library import PYTHON_VARIABLE

FAKE = Path(__file__).parent / "fake"


@contextmanager
def stand_in(**arguments):
    """Yield a radio's name. Keywords become UHD arguments, which the fake's `MultiUSRP` lists.

    The radio transmits only if it is given `frequency_hz`. At the default gains its levels are the emulated radio's.
    """
    search_path = os.pathsep.join(filter(None, [str(FAKE), os.environ.get("PYTHONPATH")]))
    sys.path.insert(0, str(FAKE))
    try:
        with mock.patch.dict(os.environ, {"PYTHONPATH": search_path, PYTHON_VARIABLE: sys.executable}):
            yield "usrp:" + ",".join(f"{key}={value}" for key, value in ({"type": "b200"} | arguments).items())
    finally:
        sys.path.remove(str(FAKE))
        for name in [name for name in sys.modules if name.partition(".")[0] == "uhd"]:
            del sys.modules[name]
