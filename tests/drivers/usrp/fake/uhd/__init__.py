"""A fake of UHD's Python API, with a clock, faults, and the emulated air between its transmitter and its receiver.

test_real_uhd.py checks its signatures against the real ones. `usrp.MultiUSRP` lists the arguments that it takes.
"""

from . import types, usrp

__all__ = ["types", "usrp"]
__version__ = "fake"
