"""The radio link against GNU Radio's ZeroMQ blocks: `python -m benchmarks.transport`.

Both move complex64 over loopback TCP with both ends in one process, and the CPU time of every thread counts.
"""

import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from drivers.client import connect
from drivers.link.address import FREE_LOOPBACK_PORT
from drivers.link.keys import create_keys
from drivers.radio import Radio
from drivers.server import Offer

NUM_SAMPLES = 100_000_000
ROUNDS = 3
PACED_S = 2.0
SYSTEM_PYTHON = "/usr/bin/python3"

_GNU_RADIO = f"""
import time
from gnuradio import blocks, gr, zeromq
sender, receiver = gr.top_block(), gr.top_block()
sink = zeromq.push_sink(8, 1, "tcp://127.0.0.1:0", 100, False, 64)
source = zeromq.pull_source(8, 1, sink.last_endpoint(), 100, False, 64)
sender.connect(blocks.null_source(8), sink)
receiver.connect(source, blocks.head(8, {NUM_SAMPLES}), blocks.null_sink(8))
start = time.process_time()
receiver.start(); sender.start(); receiver.wait()
print(time.process_time() - start)
sender.stop(); sender.wait()
"""


@contextmanager
def served_replay(folder: Path, secure: bool = False, **values: Any) -> Iterator[Radio]:
    """A started replay of the folder's file, in a loop, behind a server on a thread."""
    offer = Offer(
        f"replay:{folder / 'noise.npy'}", FREE_LOOPBACK_PORT, key_file=folder / "server.key" if secure else None
    )
    values |= {"replay_loop": True, "key_file": str(folder / "client.key") if secure else None}
    with closing(offer.listen()) as server:
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            with connect(server.address, values) as (radio,):
                radio.start()
                yield radio
        finally:
            server.shut_down()
            thread.join()


def our_rate_hz(folder: Path, num_samples: int = NUM_SAMPLES, secure: bool = False) -> float:
    with served_replay(folder, secure) as radio:
        start_s = time.process_time()
        while (block := radio.read(1 << 20, timeout_s=30)).end_index < num_samples:
            pass
        return block.end_index / (time.process_time() - start_s)


def gnu_radio_rate_hz() -> float | None:
    try:
        output = subprocess.run([SYSTEM_PYTHON, "-c", _GNU_RADIO], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    return NUM_SAMPLES / float(output.split()[-1])


def report_paced(folder: Path, rate_hz: float) -> None:
    """Print the load of a live stream, and how much later than the quickest block its blocks come."""
    with served_replay(folder, paced=True, sample_rate_hz=rate_hz) as radio:
        start_s, lateness_s, lost = time.process_time(), [], 0
        while (block := radio.read(1 << 20, timeout_s=30)).end_index < PACED_S * rate_hz:
            lateness_s.append(time.monotonic() - block.end_index / rate_hz)
            lost += block.lost_before or 0
        load = (time.process_time() - start_s) / PACED_S
    median_ms, tail_ms = 1e3 * (np.percentile(lateness_s, [50, 99]) - min(lateness_s))
    print(
        f"paced at {rate_hz / 1e6:g} MS/s: {load:.0%} of a core, {lost} samples lost, "
        f"jitter {median_ms:.2f} ms (median) and {tail_ms:.2f} ms (99 %)"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "noise.npy", np.random.default_rng(0).standard_normal(1 << 21, np.float32).view(np.complex64))
        create_keys(folder)
        rounds = [(our_rate_hz(folder), gnu_radio_rate_hz()) for _ in range(ROUNDS)]
        ours_hz = statistics.median(ours for ours, _ in rounds)
        print(f"fd-testbed, from a replayed file: {ours_hz / 1e6:.0f} MS per CPU-second")
        if peers_hz := [peer for _, peer in rounds if peer]:
            peer_hz = statistics.median(peers_hz)
            print(f"gr-zeromq, from a null source: {peer_hz / 1e6:.0f} MS per CPU-second")
            print(f"ratio: {ours_hz / peer_hz:.1f}")
        else:
            print(f"no ratio: GNU Radio does not run under {SYSTEM_PYTHON}")
        print(f"with keys: {our_rate_hz(folder, NUM_SAMPLES // 5, secure=True) / 1e6:.0f} MS per CPU-second")
        for rate_hz in (2e6, 20e6):
            report_paced(folder, rate_hz)


if __name__ == "__main__":
    main()
