"""GNU Radio's `ofdm_rx` as a peer, for the Python that has it. It prints samples a CPU-second, then the share lost."""

import os
import time

os.environ["GR_CONF_DEFAULT_BUFFER_SIZE"] = "131072"  # With less, `ofdm_tx` stalls on packets of this size.

import numpy as np
from gnuradio import blocks, digital, gr

PACKETS, BYTES = 300, 1000
FORMAT = {"fft_len": 64, "cp_len": 16, "packet_length_tag_key": "len", "bps_payload": 2}


def run(*chain):
    graph = gr.top_block()
    graph.connect(*chain)
    start = time.process_time()
    graph.run()
    return chain[-1].data(), time.process_time() - start


gr.logging().set_default_level(gr.log_levels.warn)
rng = np.random.default_rng(1)
sent = rng.integers(0, 256, (PACKETS, BYTES), dtype=np.uint8)
packets = blocks.vector_source_b(sent.ravel().tolist()), blocks.stream_to_tagged_stream(1, 1, BYTES, "len")
frames = np.reshape(run(*packets, digital.ofdm_tx(**FORMAT), blocks.vector_sink_c())[0], (PACKETS, -1))
x = np.pad(np.pad(frames / frames.std(), ((0, 0), (0, 200))).ravel(), (1000, 20000))
x = x * np.exp(2e-3j * np.arange(x.size)) + rng.standard_normal(2 * x.size).view(complex) * 10 ** (-33 / 20)

received, cpu_s = run(blocks.vector_source_c(x.tolist()), digital.ofdm_rx(**FORMAT), blocks.vector_sink_b())
right = {row.tobytes() for row in sent} & {row.tobytes() for row in np.array(received, np.uint8).reshape(-1, BYTES)}
print(x.size / cpu_s, 1 - len(right) / PACKETS)
