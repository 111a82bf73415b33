"""The SNR at which each `reuse1` receiver loses 10 % of its blocks, from sweeps in steps of 1 dB. Takes minutes."""

import argparse
import itertools
import math

from testbed.sweep.engine import run_sweep

CASES = [
    ("beyond", range(18, 25), ["true", "jmls", "lmmse", "lmmse-fresh"]),
    ("8", range(20, 25), ["true-no-cfo", "jmls", "lmmse"]),
    ("9", range(19, 24), ["true-no-cfo", "jmls", "lmmse"]),
]


def crossing(rows: list[dict]) -> str:
    """Where the error rate falls through 10 %, interpolated on its logarithm."""
    for before, after in itertools.pairwise(sorted(rows, key=lambda row: row["snr_db"])):
        if before["bler"] >= 0.1 > after["bler"] > 0:
            share = math.log(before["bler"] / 0.1) / math.log(before["bler"] / after["bler"])
            return f"{before['snr_db'] + share * (after['snr_db'] - before['snr_db']):.1f} dB"
    return "not in the range swept"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="channels a point")
    parser.add_argument("--workers", type=int, help="local processes; by default one a core")
    options = vars(parser.parse_args())
    for figure, snrs_db, methods in CASES:
        rows = run_sweep("reuse1", {"snr_db": snrs_db}, figures=figure, methods=methods, **options).rows
        found = (f"{method} {crossing([row for row in rows if row['method'] == method])}" for method in methods)
        print(f"figure {figure}:", ", ".join(found), flush=True)


if __name__ == "__main__":
    main()
