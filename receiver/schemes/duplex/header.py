"""A frame's header: what it says, and how its bits are repeated across the band."""

import binascii
import struct
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from receiver.constellation import CONSTELLATIONS, Bits, Constellation

MAX_FRAME_BYTES = 8192
CRC_BYTES = 4
QPSK = CONSTELLATIONS["qpsk"]

_FIELDS = struct.Struct(">IHB")
HEADER_BITS = 8 * (_FIELDS.size + 2)
_CODED_FLAG = 0x80
_BY_BITS = {constellation.bits_per_symbol: constellation for constellation in CONSTELLATIONS.values()}


@dataclass(frozen=True)
class Header:
    sequence: int
    num_bytes: int
    constellation: Constellation
    coded: bool = False

    def pack(self) -> bytes:
        mode = self.constellation.bits_per_symbol + _CODED_FLAG * self.coded
        return _FIELDS.pack(self.sequence % 2**32, self.num_bytes, mode)

    def checksum(self, payload: bytes) -> bytes:
        """The frame's CRC-32, which covers the header too."""
        return zlib.crc32(payload, zlib.crc32(self.pack())).to_bytes(CRC_BYTES, "big")


class Head:
    """The symbols ahead of the payload: the pilot, then copies of the header and its CRC-16 in QPSK.

    Args:
        blank: Their grid, with the header's places empty.
        data: The subcarriers of those places.
        mask: A scrambling bit for each bit that they hold. Its length gives the number of header symbols.
    """

    def __init__(self, blank: Samples, data: NDArray[np.intp], mask: Bits) -> None:
        self.num_symbols, self._size = blank.shape
        self._first = self.num_symbols - mask.size // (2 * data.size)
        self._blank, self._data = blank.view(np.float32), data
        self._signs = np.where(mask, np.float32(-1), np.float32(1))
        self._slots = np.arange(mask.size) % HEADER_BITS
        rows = np.arange(self._first, self.num_symbols)[:, None, None]
        self._places = (2 * (rows * self._size + data[:, None]) + np.arange(2)).ravel()

    def grid(self, header: Header) -> Samples:
        fields = header.pack()
        bits = np.unpackbits(np.frombuffer(fields + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2, "big"), np.uint8))
        grid = self._blank.copy()
        grid.put(self._places, QPSK.levels.take(bits).take(self._slots) * self._signs)
        return grid.view(np.complex64)

    def read(self, symbols: Samples, gains: NDArray[np.float32]) -> Header | None:
        """Combine the copies in the equalised data subcarriers of these symbols; None if the check fails."""
        weighted = symbols[self._first :] * gains[self._first :].take(self._data, axis=1)
        raw = np.packbits(np.bincount(self._slots, weighted.view(np.float32).ravel() * self._signs) < 0).tobytes()
        sequence, num_bytes, mode = _FIELDS.unpack_from(raw)
        constellation = _BY_BITS.get(mode & ~_CODED_FLAG)
        if binascii.crc_hqx(raw, 0xFFFF) or num_bytes > MAX_FRAME_BYTES or not constellation:
            return None
        return Header(sequence, num_bytes, constellation, mode >= _CODED_FLAG)
