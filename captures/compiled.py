"""How every hot loop is compiled. It lives here because both the emulator and the receivers have kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, so that they vectorise; infinities and NaNs keep their meaning.
_FAST_MATH = {"afn", "arcp", "contract", "nsz", "reassoc"}


def kernel(function: F) -> F:
    """Compile on first use, cache the result on disk, and release the GIL while it runs."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
