"""The `duplex` receiver: find a pilot, read the header, detect the payload, and give the far end back to the canceller."""

import math
from dataclasses import dataclass, replace

import numpy as np

from captures.block import Samples
from receiver import ofdm
from receiver.contract import Frame, Step, Wanted, Window
from receiver.schemes.duplex import joint
from receiver.schemes.duplex.equalise import Equalised, Equaliser, Floats
from receiver.schemes.duplex.frame import CRC_BYTES, PILOT_SYMBOLS, QPSK, Format, Header, Settings
from receiver.schemes.duplex.repair import repair
from receiver.schemes.duplex.sync import Lock, Synchroniser

_HOPELESS = 0.1  # error power, in squared constellation spacings, beyond which a second try is not worth its time
_MAX_JOINT_TAPS = 80
_SHOWN_SYMBOLS = 4  # OFDM symbols of each frame kept for a constellation plot


@dataclass(frozen=True)
class _Found:
    """A frame whose header has been read. The lock's start is a stream index."""

    lock: Lock
    header: Header
    num_samples: int


class DuplexReceiver:
    def __init__(self, settings: Settings, layout: Format) -> None:
        self._repair_bits, self._layout = settings.repair_bits, layout
        self._synchroniser = Synchroniser(layout)
        self._equalise = Equaliser(layout.active, layout.data, layout.tones)
        self._found: _Found | None = None
        self._known = np.zeros(0, np.float32)

    def step(self, window: Window) -> Step:
        layout, available = self._layout, window.samples.shape[1]
        if not self._found:
            self._found, searched = self._search(window)
            if not self._found:
                return Step(available if window.final else max(searched - layout.symbol_samples, 0))
        found = self._found
        start = found.lock.start - window.first_index
        if start > layout.symbol_samples:
            return Step(start)
        if start + found.num_samples > available + (layout.prefix if window.final else 0):
            if not window.final:
                return Step(0)
            self._found = None
            return Step(available, wanted=Wanted(np.zeros_like(window.samples), np.zeros(available, np.float32)))
        self._found = None
        return self._decode(window, found, start)

    def _search(self, window: Window) -> tuple[_Found | None, int]:
        """The first frame whose header passes, or how far the window is known to hold none."""
        layout, samples = self._layout, window.samples
        head_samples = layout.head_symbols * layout.symbol_samples
        position = 0
        while True:
            lock, position = self._synchroniser.find(samples, position)
            if not lock:
                return None, position
            if lock.start + head_samples > samples.shape[1]:
                return None, lock.start
            grid = self._grid(_cut(samples, lock.start, head_samples), lock.cfo)
            head = self._equalise(grid, layout.pilot_grid, lock.weights, QPSK)
            if header := layout.parse_header((head.symbols * head.gains)[PILOT_SYMBOLS:, layout.data]):
                lock = replace(lock, start=window.first_index + lock.start)
                return _Found(lock, header, layout.num_symbols(header) * layout.symbol_samples), position

    def _decode(self, window: Window, found: _Found, start: int) -> Step:
        layout, lock, header = self._layout, found.lock, found.header
        consumed = min(start + found.num_samples, window.samples.shape[1])
        head = layout.head(header)

        def detect(samples: Samples, known: Samples) -> tuple[Equalised, Wanted]:
            grid = self._grid(_cut(samples, start, found.num_samples), lock.cfo)
            result = self._equalise(grid, known, lock.weights, header.constellation)
            wanted = ofdm.shift(np.asarray(ofdm.modulate(result.wanted, layout.prefix), np.complex64), lock.cfo)
            return result, Wanted(_cut(wanted, -start, consumed), self._known_samples(start, consumed))

        result, wanted = detect(window.samples, head)
        symbols = result.symbols[layout.head_symbols :].take(layout.data, axis=1)
        payload, ok = self._read(header, symbols, result.gains[layout.head_symbols :])
        if not ok and result.error_power < _HOPELESS * header.constellation.spacing**2:
            samples = window.recancel(wanted)
            result, wanted = detect(samples, head)
            symbols = result.symbols[layout.head_symbols :].take(layout.data, axis=1)
            payload, ok = self._read(header, symbols, result.gains[layout.head_symbols :])
            if not ok and layout.prefix < _MAX_JOINT_TAPS:
                cuts = (_cut(signal, start, found.num_samples) for signal in (samples, window.interference))
                payload, ok = self._read(header, *self._detect_jointly(*cuts, found, result, symbols))

        num_symbols = len(result.wander)
        cfo = lock.cfo + result.wander[-1, 0] / (2 * np.pi * (num_symbols - 1) * layout.symbol_samples)
        first = lock.start + layout.prefix // 2
        evm_db = 10 * math.log10(result.error_power + 1e-15)
        shown = symbols[:: max(len(symbols) // _SHOWN_SYMBOLS, 1)].flatten()
        frame = Frame(first, first + found.num_samples, payload, ok, header.sequence, float(cfo), evm_db, shown)
        return Step(consumed, frame, wanted)

    def _detect_jointly(
        self, samples: Samples, interference: Samples, found: _Found, first_try: Equalised, symbols: Samples
    ) -> tuple[Samples, Floats]:
        """Detect again, with what is left of the self-interference and a short channel fitted to the whole frame."""
        layout = self._layout
        turns = joint.wander_grid(first_try.wander, layout.size)
        sent = ofdm.modulate(
            layout.grid_of(found.header, found.header.constellation.nearest(symbols)) * turns, layout.prefix
        )
        own = np.stack([np.ones_like(interference), *(np.roll(interference, lag, axis=1) for lag in range(-2, 3))], 1)
        lags = np.arange(-2, layout.prefix + 3)
        used = np.arange(sent.size) % layout.symbol_samples >= layout.prefix
        fit = joint.fit_jointly(samples, own, sent, lags, found.lock.cfo, used)
        grid = ofdm.demodulate(fit.far_end, layout.size, layout.prefix) * turns.conj()
        estimates, gains = joint.combine(grid, fit.response(layout.size), found.lock.weights)
        return estimates[layout.head_symbols :, layout.data].astype(np.complex64), gains[None].astype(np.float32)

    def _read(self, header: Header, symbols: Samples, gains: Floats) -> tuple[bytes, bool]:
        """The payload in the data symbols, and whether it passes. `gains` covers all the subcarriers."""
        num_bits = 8 * (header.num_bytes + CRC_BYTES)
        bits = header.constellation.decide(symbols).ravel()[:num_bits]
        body = self._layout.scramble(header, np.packbits(bits)).tobytes()
        payload = body[:-CRC_BYTES]
        if header.checksum(payload) == body[-CRC_BYTES:]:
            return payload, True
        certainty = abs(header.constellation.soft_bits(symbols, gains[:, self._layout.data]).ravel()[:num_bits])
        repaired = repair(header, body, certainty, self._repair_bits)
        return (payload, False) if repaired is None else (repaired, True)

    def _grid(self, samples: Samples, cfo: float) -> Samples:
        return np.asarray(
            ofdm.demodulate(ofdm.shift(samples, -cfo), self._layout.size, self._layout.prefix), np.complex64
        )

    def _known_samples(self, start: int, count: int) -> Floats:
        """1 in the body of every symbol but the first, where the far end is known whatever its echoes."""
        layout = self._layout
        lead = layout.symbol_samples - start
        if self._known.size < lead + count:
            index = np.arange(lead + count + layout.symbol_samples)
            known = (index >= 2 * layout.symbol_samples) & (index % layout.symbol_samples >= layout.prefix)
            self._known = known.astype(np.float32)
        return self._known[lead : lead + count]


def _cut(samples: Samples, start: int, count: int) -> Samples:
    """`count` samples of each channel from `start`, with zeros where there are none."""
    if start >= 0 and start + count <= samples.shape[1]:
        return samples[:, start : start + count]
    out = np.zeros((len(samples), count), np.complex64)
    held = samples[:, max(start, 0) : start + count]
    out[:, max(-start, 0) :][:, : held.shape[1]] = held
    return out
