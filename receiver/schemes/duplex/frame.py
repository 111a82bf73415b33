"""The `duplex` frame: two pilot symbols, a header, then the payload and its CRC-32.

Everything pseudo-random comes from SHAKE-128 of the sender's name, so the two nodes' frames have nothing in common and
the waveform does not depend on any library's generator.
"""

import binascii
import hashlib
import struct
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from captures.errors import require
from receiver import ofdm
from receiver.constellation import CONSTELLATIONS, Bits, Constellation, Modulation
from receiver.contract import TX_RMS, Node

PILOT_SYMBOLS = 2
MAX_FRAME_BYTES = 8192  # at 50 ppm a longer frame could slide out of its prefix
CRC_BYTES = 4
QPSK = CONSTELLATIONS["qpsk"]

_HEADER = struct.Struct(">IHB")
_HEADER_BITS = 8 * (_HEADER.size + 2)
_HEADER_COPIES = 2.5
_TONE_PERIOD = 127  # symbols
_BY_BITS = {constellation.bits_per_symbol: constellation for constellation in CONSTELLATIONS.values()}


@dataclass(frozen=True)
class Settings:
    """Both ends must agree on `subcarriers` and `prefix`. The header tells the receiver the rest.

    Attributes:
        repair_bits: A frame that fails its CRC is tried with every change to this many of its least certain bits.
            A damaged frame then passes with a chance of 2**(repair_bits - 32).
    """

    subcarriers: int = 64
    prefix: int = 16
    frame_bytes: int = 1000
    modulation: Modulation = "qpsk"
    repair_bits: int = 10

    def __post_init__(self) -> None:
        require(16 <= self.subcarriers <= 4096, f"subcarriers must be from 16 to 4096, not {self.subcarriers}")
        require(1 <= self.prefix <= self.subcarriers // 2, f"prefix must be from 1 to {self.subcarriers // 2}")
        require(1 <= self.frame_bytes <= MAX_FRAME_BYTES, f"frame_bytes must be from 1 to {MAX_FRAME_BYTES}")
        require(0 <= self.repair_bits <= 16, f"repair_bits must be from 0 to 16, not {self.repair_bits}")


@dataclass(frozen=True)
class Header:
    sequence: int
    num_bytes: int
    constellation: Constellation

    def pack(self) -> bytes:
        return _HEADER.pack(self.sequence % 2**32, self.num_bytes, self.constellation.bits_per_symbol)

    def checksum(self, payload: bytes) -> bytes:
        return zlib.crc32(payload, zlib.crc32(self.pack())).to_bytes(CRC_BYTES, "big")


class Format:
    """Where everything lies in one sender's frames.

    Attributes:
        active: Which subcarriers are used: 13/16 of them, around an empty DC.
        data: The indices of those that carry bits. The others are pilot tones.
        tones: The pilot tones of symbol m are in row m, repeating.
        pilot: The spectrum of the waveform that repeats, every `size` samples, through both pilot symbols.
    """

    def __init__(self, settings: Settings, sender: Node) -> None:
        self.size, self.prefix, self._sender = settings.subcarriers, settings.prefix, sender
        self.symbol_samples = self.size + self.prefix
        numbers, edge = ofdm.subcarrier_numbers(self.size), self.size * 13 // 32
        tones_a_side = max(round(edge / 13), 1)
        is_tone = np.isin(abs(numbers), np.ceil((np.arange(tones_a_side) + 0.5) * edge / tones_a_side))
        self.active = (numbers != 0) & (abs(numbers) <= edge)
        self.data = np.flatnonzero(self.active & ~is_tone)
        self.tones = self._symbols("tones", _TONE_PERIOD * self.size).reshape(-1, self.size) * is_tone
        self.pilot = self._symbols("pilot", self.size) * self.active

        header_symbols = int(np.ceil(_HEADER_COPIES * _HEADER_BITS / (2 * self.data.size)))
        self.head_symbols = PILOT_SYMBOLS + header_symbols
        self._header_slots = np.arange(header_symbols * 2 * self.data.size) % _HEADER_BITS
        self._header_mask = self._bits("header", self._header_slots.size)
        bodies = np.arange(PILOT_SYMBOLS)[:, None] * self.symbol_samples + self.prefix
        self._blank_head = self.tones[: self.head_symbols].copy()
        self._blank_head[:PILOT_SYMBOLS] = self.pilot * np.exp(2j * np.pi * numbers * bodies / self.size)
        self.pilot_grid = self._blank_head[:PILOT_SYMBOLS]

    def num_symbols(self, header: Header) -> int:
        bits_a_symbol = self.data.size * header.constellation.bits_per_symbol
        return self.head_symbols - (-8 * (header.num_bytes + CRC_BYTES) // bits_a_symbol)

    def modulate(self, header: Header, payload: bytes) -> Samples:
        """The frame's samples, shape (1, num_samples)."""
        grid = self.grid(header, payload) * np.float32(TX_RMS * np.sqrt(self.size / self.active.sum()))
        return np.asarray(ofdm.modulate(grid[None], self.prefix), np.complex64)

    def grid(self, header: Header, payload: bytes) -> Samples:
        num_symbols = self.num_symbols(header)
        num_bits = (num_symbols - self.head_symbols) * self.data.size * header.constellation.bits_per_symbol
        body = (payload + header.checksum(payload)).ljust(-(-num_bits // 8), b"\0")
        bits = np.unpackbits(self.scramble(header, np.frombuffer(body, np.uint8)), count=num_bits)
        return self.grid_of(header, header.constellation.map(bits).reshape(-1, self.data.size))

    def grid_of(self, header: Header, data_symbols: Samples) -> Samples:
        """The whole grid around the payload's symbols, which have the shape (num_symbols, num_data_subcarriers)."""
        grid = self.tones.take(np.arange(self.head_symbols + len(data_symbols)), axis=0, mode="wrap")
        grid[: self.head_symbols] = self.head(header)
        grid[self.head_symbols :, self.data] = data_symbols
        return grid

    def head(self, header: Header) -> Samples:
        """The grid of the pilot and header symbols. The header has a CRC-16, and is repeated across the band."""
        fields = header.pack()
        bits = np.unpackbits(np.frombuffer(fields + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2, "big"), np.uint8))
        grid = self._blank_head.copy()
        symbols = QPSK.map(bits[self._header_slots] ^ self._header_mask)
        grid[PILOT_SYMBOLS:, self.data] = symbols.reshape(-1, self.data.size)
        return grid

    def parse_header(self, weighted_symbols: Samples) -> Header | None:
        """Combine the copies in the header's data symbols, each weighted by its SNR; None if the check fails."""
        soft = np.ascontiguousarray(weighted_symbols).view(np.float32).ravel()
        raw = np.packbits(np.bincount(self._header_slots, np.where(self._header_mask, -soft, soft)) < 0).tobytes()
        sequence, num_bytes, bits_per_symbol = _HEADER.unpack_from(raw)
        if binascii.crc_hqx(raw, 0xFFFF) or num_bytes > MAX_FRAME_BYTES or bits_per_symbol not in _BY_BITS:
            return None
        return Header(sequence, num_bytes, _BY_BITS[bits_per_symbol])

    def scramble(self, header: Header, octets: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Scramble, or descramble, with a sequence that is new in every frame."""
        return octets ^ self._octets(f"payload {header.sequence % 2**32}", octets.size)

    def _octets(self, purpose: str, count: int) -> NDArray[np.uint8]:
        return np.frombuffer(hashlib.shake_128(f"duplex {self._sender} {purpose}".encode()).digest(count), np.uint8)

    def _bits(self, purpose: str, count: int) -> Bits:
        return np.unpackbits(self._octets(purpose, -(-count // 8)), count=count)

    def _symbols(self, purpose: str, count: int) -> Samples:
        return QPSK.map(self._bits(purpose, 2 * count))
