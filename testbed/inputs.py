"""Recordings as the jobs take them: a file's name, an array, or a recording that is already open."""

import warnings
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from captures.errors import InputWarning
from captures.formats import open_recording
from captures.recording import Recording

Input = str | Path | Recording | ArrayLike


def open_input(
    source: Input, name: str, file_format: str | None = None, sample_rate_hz: float | None = None
) -> Recording:
    """`name` is what messages call an array."""
    if isinstance(source, str | Path):
        return open_recording(source, file_format, sample_rate_hz)
    recording = source if isinstance(source, Recording) else Recording.from_array(source, name)
    return replace(recording, sample_rate_hz=sample_rate_hz or recording.sample_rate_hz)


def common_rate_hz(rx: Recording, tx: Recording | None) -> float | None:
    """The sample rate of a capture and its transmission, from whichever gives one."""
    rx_hz, tx_hz = rx.sample_rate_hz, tx.sample_rate_hz if tx else None
    if tx and rx_hz and tx_hz and abs(rx_hz / tx_hz - 1) > 1e-4:
        message = f"{rx.name} is at {rx_hz:g} S/s but {tx.name} at {tx_hz:g}; they are taken sample for sample"
        warnings.warn(message, InputWarning, stacklevel=3)
    return rx_hz or tx_hz
