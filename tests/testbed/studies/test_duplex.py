import pytest


def test_the_study_shows_what_a_linear_canceller_costs(testbed):
    options = "--figure", "snr", "--set", "snr_db=[16]", "--set", "frames=8", "--trials", 2, "--workers", 1

    rows = {row["method"]: row for row in testbed("sweep", "duplex", *options, "--json").json["rows"]}

    assert [rows[method]["fer"] for method in ("duplex", "half-duplex", "linear")] == [0, 0, 1]
    assert rows["duplex"]["residual_over_noise_db"] == pytest.approx(0.5, abs=0.5)
    assert rows["linear"]["residual_over_noise_db"] > 10
