"""CPU time of two emulated nodes with default settings, beside NumPy's filters alone for their four links."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from captures.block import Block
from drivers.radio import Radio
from drivers.registry import open_radios

BLOCK_SAMPLES = 50_000
NUM_SAMPLES = 2_000_000  # one second
SENT = 0.14 * np.random.default_rng(0).standard_normal((1, 2 * BLOCK_SAMPLES), np.float32).view(np.complex64)


def send(radio: Radio) -> None:
    for start in range(0, NUM_SAMPLES, BLOCK_SAMPLES):
        radio.write(Block(SENT, start), timeout_s=10)
    radio.end_transmission()


def receive(radio: Radio) -> None:
    while radio.read(BLOCK_SAMPLES, timeout_s=10).end_index < NUM_SAMPLES:
        pass


def exchange(radios: list[Radio]) -> None:
    for radio in radios:
        radio.start("stream")
    with ThreadPoolExecutor(4) as pool:
        for job in [pool.submit(work, radio) for radio in radios for work in (send, receive)]:
            job.result()
    for radio in radios:
        radio.stop()


def numpy_filters() -> None:
    for _ in range(4 * NUM_SAMPLES // BLOCK_SAMPLES):
        np.convolve(SENT[0], SENT[0, :28])


def median_cpu_s(work: Callable[[], None]) -> float:
    times = []
    for _ in range(5):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return float(np.median(times))


if __name__ == "__main__":
    pair = open_radios("emulated", {}, {})
    ours, peer = median_cpu_s(lambda: exchange(pair)), median_cpu_s(numpy_filters)
    print(f"two emulated nodes: {ours:.2f} CPU-seconds for a second at 2 MS/s")
    print(f"numpy.convolve, four links of 28 taps: {peer:.2f}; the emulator takes {ours / peer:.2f} times that")
