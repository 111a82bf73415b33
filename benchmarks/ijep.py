"""CPU time of the compiled IJEP detector beside its plain NumPy form, and of the whole receiver on a capture."""

import time
from collections.abc import Callable

import numpy as np

from receiver.schemes.ijep.detect import Tracker, detect
from receiver.schemes.ijep.frame import Format
from receiver.schemes.ijep.scheme import Scheme, Settings
from tests.receiver.schemes.ijep import air, reference

ROUNDS, CENTRE, NUM_FRAMES = 3, 31.5, 40


def main() -> None:
    rng, layout = np.random.default_rng(0), Format()
    frames = []
    for _ in range(NUM_FRAMES):
        channel = np.sqrt(2) * air.rayleigh(rng)
        sent = layout.modulate(layout.map(rng.integers(0, 2, layout.num_bits, np.uint8)))
        heard = air.convolve(channel, sent)[:, : layout.frame_samples]
        frames.append((heard + 10 ** (-30 / 20) * air.gaussian(rng, *heard.shape), channel))
    ours = _ms_a_frame(lambda: [detect(layout, *frame, ROUNDS, tracker=Tracker(CENTRE)) for frame in frames])
    plain = _ms_a_frame(lambda: [reference.detect(layout, *frame, ROUNDS, CENTRE) for frame in frames])
    print(f"detector: {ours:.2f} ms a frame; plain NumPy: {plain:.1f} ms, {plain / ours:.0f} times as long")

    scheme = Scheme(Settings())
    capture = air.over_the_air(rng, air.frames_of(scheme, rng, NUM_FRAMES)[1], air.rayleigh(rng))
    whole = _ms_a_frame(lambda: air.receive(scheme, capture))
    print(f"receiver: {whole:.1f} ms a frame, {scheme.frame_samples / whole / 1e3:.2f} MS/s")


def _ms_a_frame(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(3):
        began = time.process_time()
        work()
        times_s.append(time.process_time() - began)
    return 1e3 * min(times_s) / NUM_FRAMES


if __name__ == "__main__":
    main()
