"""A memory polynomial in place of the built-in canceller: on a radio, on a recording, and in a study."""

import numpy as np

import testbed


def terms(tx):
    x = tx[0]
    bases = x, x.conj(), x * abs(x) ** 2, x * abs(x) ** 4
    return np.array([np.roll(base, lag) for base in bases for lag in range(-12, 15)]).T


def fit_polynomial(tx, rx, weights):
    taps = np.linalg.lstsq(terms(tx) * weights[:, None], rx * weights, rcond=1e-6)[0]
    return lambda tx: terms(tx) @ taps


if __name__ == "__main__":
    live = testbed.run(radio="emulated", seconds=0.05, canceller=fit_polynomial)
    print(f"live: {live.frames_ok} of {live.frames_sent} frames, {live.cancellation_db:.1f} dB")

    recorded = testbed.receive(live.folder, canceller=fit_polynomial)
    print(f"recorded: {recorded.frames_ok} frames")

    study = testbed.link_study(canceller=fit_polynomial)
    for row in testbed.run_sweep(study, {"snr_db": [14], "frames": 8}, figures=["snr"], trials=1).rows:
        print(f"{row['method']}: frame error rate {row['fer']:.2f}")
