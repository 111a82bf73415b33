"""The peer of benchmarks/reuse1.py, which runs it under another Python. Prints Sionna's rates a CPU-second as JSON."""

import json
import sys
import time
import timeit


def main() -> None:
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    from sionna.phy.mapping import Mapper
    from sionna.phy.mimo import MaximumLikelihoodDetector

    def rate(count: int, block: torch.nn.Module, *inputs: torch.Tensor) -> float:
        return count / min(timeit.repeat(lambda: block(*inputs), timer=time.process_time, repeat=4, number=1))

    message_bits, rounds, num_words, num_elements = map(int, sys.argv[1:])
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    decoder = LDPC5GDecoder(LDPC5GEncoder(message_bits, 2 * message_bits), cn_update="minsum", num_iter=rounds)
    rates = {"ldpc": max(rate(n * message_bits, decoder, torch.randn(n, 2 * message_bits)) for n in (8, num_words))}

    gains = torch.randn(num_elements, 1, 4, dtype=torch.complex64)
    received = (gains @ Mapper("qam", 2)(torch.randint(0, 2, (num_elements, 4, 2)).float()))[..., 0]
    noise = torch.full((num_elements, 1, 1), 1e-4, dtype=torch.complex64)
    for name, method in {"max-log": "maxlog", "log-map": "app"}.items():
        detector = MaximumLikelihoodDetector("bit", method, 4, "qam", 2)
        rates[name] = max(rate(n, detector, received[:n], gains[:n], noise[:n]) for n in (256, num_elements))
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
