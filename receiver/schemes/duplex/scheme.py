"""The `duplex` link as the pipeline and the commands see it."""

from typing import Any

from captures.block import Samples
from receiver.constellation import CONSTELLATIONS
from receiver.contract import Node, Receiver
from receiver.schemes.duplex.frame import Format, Header, Settings
from receiver.schemes.duplex.receive import DuplexReceiver

__all__ = ["Scheme", "Settings"]


class Scheme:
    name = "duplex"
    full_duplex = True
    tx_channels = 1
    rx_channels = 1

    def __init__(self, settings: Settings) -> None:
        self.emulated_settings: dict[str, Any] = {}
        self._settings = settings
        self._formats = {"a": Format(settings, "a"), "b": Format(settings, "b")}
        self._constellation = CONSTELLATIONS[settings.modulation]
        self.payload_bytes = settings.frame_bytes
        layout = self._formats["a"]
        full = Header(0, settings.frame_bytes, self._constellation)
        self.frame_samples = layout.num_symbols(full) * layout.symbol_samples

    def modulate(self, payload: bytes, sequence: int, sender: Node) -> Samples:
        return self._formats[sender].modulate(Header(sequence, len(payload), self._constellation), payload)

    def receiver(self, sender: Node, num_channels: int) -> Receiver:
        return DuplexReceiver(self._settings, self._formats[sender])
