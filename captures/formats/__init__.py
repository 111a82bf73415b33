"""Recordings in files: `open_recording` reads any format, and `write_recording` writes the common ones."""

from captures.formats.reading import list_recordings, open_recording
from captures.formats.writing import write_recording

__all__ = ["list_recordings", "open_recording", "write_recording"]
