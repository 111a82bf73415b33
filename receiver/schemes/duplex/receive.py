"""The `duplex` receiver: find a pilot, read the header, detect the payload, and rebuild the far end's signal."""

import math
from typing import NamedTuple

import numpy as np

from captures.block import Samples
from receiver import ofdm
from receiver.contract import Frame, Step, Wanted, Window
from receiver.modem import Modem
from receiver.schemes.duplex import joint
from receiver.schemes.duplex.equalise import Equalised, Equaliser, Floats
from receiver.schemes.duplex.frame import Format, Settings
from receiver.schemes.duplex.header import QPSK, Header
from receiver.schemes.duplex.payload import Payload, read_payload
from receiver.schemes.duplex.sync import Lock, Synchroniser

_HOPELESS = 0.1  # error power, in squared constellation spacings, beyond which a second try is not worth its time
_MAX_JOINT_TAPS = 80
_SHOWN_SYMBOLS = 4  # OFDM symbols of each frame kept for a constellation plot


class _Found(NamedTuple):
    """A frame whose header has been read. `start` is a stream index."""

    start: int
    num_samples: int
    lock: Lock
    header: Header


class DuplexReceiver:
    def __init__(self, settings: Settings, layout: Format) -> None:
        self._repair_bits, self._layout = settings.repair_bits, layout
        self._synchroniser, self._modem = Synchroniser(layout), Modem(layout.size, layout.prefix)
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
        start = found.start - window.first_index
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
        position = 0
        while True:
            lock, position = self._synchroniser.find(samples, position)
            if not lock:
                return None, position
            for head in layout.heads:
                count = head.num_symbols * layout.symbol_samples
                if lock.start + count > samples.shape[1] and not window.final:
                    return None, lock.start
                grid = self._modem.demodulate(samples, lock.start, head.num_symbols, lock.cfo)
                result = self._equalise(grid, layout.pilot_grid, lock.weights, QPSK)
                if header := head.read(result.symbols, result.gains):
                    num_samples = layout.num_symbols(header) * layout.symbol_samples
                    return _Found(window.first_index + lock.start, num_samples, lock, header), position

    def _decode(self, window: Window, found: _Found, start: int) -> Step:
        layout, lock, header = self._layout, found.lock, found.header
        consumed = min(start + found.num_samples, window.samples.shape[1])
        head = layout.heads[header.coded].grid(header)

        def detect(samples: Samples, known: Samples) -> Equalised:
            grid = self._modem.demodulate(samples, start, found.num_samples // layout.symbol_samples, lock.cfo)
            return self._equalise(grid, known, lock.weights, header.constellation)

        def read(symbols: Samples, gains: Floats) -> Payload:
            return read_payload(layout, header, symbols[len(head) :], gains[len(head) :], self._repair_bits)

        def rebuilt(result: Equalised) -> Wanted:
            wanted = self._modem.modulate(result.wanted, start, consumed, lock.cfo)
            return Wanted(wanted, self._known_samples(start, consumed))

        samples = window.samples
        result = detect(samples, head)
        payload, ok = read(result.symbols, result.gains)
        if not ok and result.error_power < _HOPELESS * header.constellation.spacing**2:
            samples = window.recancel(rebuilt(result))
            result = detect(samples, head)
            payload, ok = read(result.symbols, result.gains)
            if not ok and layout.prefix < _MAX_JOINT_TAPS:
                far_end, si = (_cut(signal, start, found.num_samples) for signal in (samples, window.interference))
                payload, ok = read(*self._detect_jointly(far_end, si, found, result))
        # Under a code many decisions can be wrong in a good frame, and would leave the far end in the residual.
        tracked = detect(samples, layout.grid(header, payload)) if ok and header.coded else result

        cfo = lock.cfo + float(tracked.wander[-1, 0]) / (2 * math.pi * (found.num_samples - layout.symbol_samples))
        first, evm_db = found.start + layout.prefix // 2, 10 * math.log10(result.error_power + 1e-15)
        shown = result.symbols[len(head) :: max(len(result.symbols) // _SHOWN_SYMBOLS, 1)].flatten()
        frame = Frame(first, first + found.num_samples, payload, ok, header.sequence, cfo, evm_db, shown)
        return Step(consumed, frame, rebuilt(tracked))

    def _detect_jointly(self, samples: Samples, si: Samples, found: _Found, tried: Equalised) -> tuple[Samples, Floats]:
        """Detect again, with what is left of the self-interference and a short channel fitted to the whole frame."""
        layout, header = self._layout, found.header
        turns = joint.wander_grid(tried.wander, layout.size)
        decisions = header.constellation.nearest(tried.symbols[layout.heads[header.coded].num_symbols :])
        sent = ofdm.modulate(layout.grid_of(header, decisions) * turns, layout.prefix)
        own = np.stack([np.ones_like(si), *(np.roll(si, lag, axis=1) for lag in range(-2, 3))], 1)
        lags = np.arange(-2, layout.prefix + 3)
        used = np.arange(sent.size) % layout.symbol_samples >= layout.prefix
        fit = joint.fit_jointly(samples, own, sent, lags, found.lock.cfo, used)
        grid = ofdm.demodulate(fit.far_end, layout.size, layout.prefix) * turns.conj()
        estimates, gains = joint.combine(grid, fit.response(layout.size), found.lock.weights)
        return estimates[:, layout.data].astype(np.complex64), np.broadcast_to(gains.astype(np.float32), turns.shape)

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
