"""Running our drivers in another process, under this Python or another."""

import sys
from dataclasses import dataclass
from pathlib import Path

# Another Python must get our two packages and nothing that is installed beside them, least of all our NumPy.
# The working folder is left off the path too, so that a user's own files cannot stand in for a module.
_BOOTSTRAP = """\
import sys
sys.path[:] = [sys.argv.pop(1), *filter(None, sys.path)]
import captures, drivers
del sys.path[0]
"""


@dataclass(frozen=True)
class Interpreter:
    """A Python.

    Attributes:
        is_isolated: Whether it ignores PYTHONPATH and the user's own site-packages.
    """

    path: str = sys.executable
    is_isolated: bool = False

    def command(self, program: str, *arguments: str) -> list[str]:
        """The command line that runs the source text `program`, which may import `captures` and `drivers`."""
        root = Path(__file__).resolve().parents[1]
        return [self.path, *(["-I"] if self.is_isolated else []), "-c", _BOOTSTRAP + program, str(root), *arguments]
