"""Send a message under self-interference of your own making, all in memory."""

import numpy as np

import testbed

rng = np.random.default_rng(0)
tx = testbed.waveform(node="a", num_frames=2).samples[0]
far = testbed.waveform(b"hello, full duplex", node="b").samples[0]

rx = np.convolve(tx - 0.2 * tx * abs(tx) ** 2, [0, 0, 0.3, 0.1j])[: tx.size]
rx[5000 : 5000 + far.size] += 0.02 * far
rx += 2e-4 * (rng.standard_normal(rx.size) + 1j * rng.standard_normal(rx.size))

result = testbed.receive(rx, tx)
print(result.payload.decode(), f"after {result.cancellation_db:.0f} dB of cancellation")
