from pathlib import Path

import numpy as np

from tests.receiver.schemes.reuse1.air import Way, mix

REUSE1 = ("--scheme", "reuse1", "--set", "slots=2")


def test_separate_waveforms_mixed_in_the_air_give_back_the_payload_of_tower_0(testbed):
    ways, signals = {0: Way(0, 1.33, 4), 1: Way(3, 1.335, 0), 4: Way(-2, 1.328, 17)}, {}
    for tower, size in zip(ways, [2000, 2100, 900], strict=True):
        Path(f"{tower}.bin").write_bytes(np.random.default_rng(tower).bytes(size))
        made = testbed(
            "waveform", *REUSE1, "--set", f"tower={tower}", "--payload", f"{tower}.bin", "-o", f"{tower}.npy"
        )
        assert made.status == 0, made.err
        signals[tower] = np.load(f"{tower}.npy")
    np.save("rx.npy", mix(signals, ways, 25, before=12_345))

    result = testbed("receive", "rx.npy", *REUSE1, "--payload-out", "got.bin", "--list-frames", "--json").json

    assert Path("got.bin").read_bytes() == Path("0.bin").read_bytes()
    assert [[tower["tower"] for tower in frame["details"]["towers"]] for frame in result["frames"]] == [
        [0, 1, 4],
        [0, 1, 4],
        [0, 1],
    ]


def test_a_run_on_the_emulated_radio_loses_no_frame(testbed):
    result = testbed("run", *REUSE1, "--seconds", 0.01, "--out", "run", "--json").json

    assert result["frames_ok"] == result["frames_sent"] >= 3


def test_too_few_pilots_for_the_towers_are_refused(testbed):
    testbed("waveform", *REUSE1, "--set", "pilot_spacing=12", "-o", "tx.npy").assert_refused("too few pilots")
    testbed("sweep", "reuse1", "--set", "towers=8").assert_refused("too few pilots")
