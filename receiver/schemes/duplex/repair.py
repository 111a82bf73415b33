"""Using a frame's CRC to put its least certain bits right."""

import zlib

import numpy as np
from numpy.typing import NDArray

from receiver.schemes.duplex.frame import CRC_BYTES, Header


def repair(header: Header, body: bytes, certainty: NDArray[np.float32], num_bits: int) -> bytes | None:
    """Return the payload, if some change to the `num_bits` least certain bits of `body` makes it pass its check.

    A CRC is linear, so each bit changes the mismatch by a fixed word, and every combination costs one XOR.

    Args:
        body: The payload and its CRC.
        certainty: One value for each bit of `body`.
    """

    def mismatch(octets: bytes | bytearray) -> int:
        return zlib.crc32(octets[:-CRC_BYTES], seed) ^ int.from_bytes(octets[-CRC_BYTES:], "big")

    def flipped(positions: NDArray[np.intp]) -> bytearray:
        octets = bytearray(body)
        for position in positions:
            octets[position // 8] ^= 0x80 >> int(position % 8)
        return octets

    seed = zlib.crc32(header.pack())
    suspects = np.argpartition(certainty, num_bits)[:num_bits]
    mismatches = np.array([mismatch(body)], np.uint32)
    for suspect in suspects[:, None]:
        mismatches = np.concatenate([mismatches, mismatches ^ mismatches[0] ^ np.uint32(mismatch(flipped(suspect)))])
    passing = np.flatnonzero(mismatches == 0)
    if passing.size != 1:
        return None
    return bytes(flipped(suspects[passing[0] >> np.arange(num_bits) & 1 == 1])[:-CRC_BYTES])
