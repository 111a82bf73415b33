import math

import numpy as np
import pytest
from scipy import stats

from testbed.studies.contract import Metric
from testbed.sweep.statistics import estimate


@pytest.mark.parametrize("errors", [0, 1, 17, 50])
def test_a_rate_of_failures_has_the_exact_binomial_interval(errors):
    exact = stats.binomtest(errors, 50).proportion_ci()
    assert estimate(Metric("", "rate"), 1.0 * (np.arange(50) < errors)) == pytest.approx((errors / 50, *exact))


@pytest.mark.parametrize(
    ("kind", "draw", "truth"),
    [
        ("rate", lambda rng, n: (rng.random(n) < 0.1) * rng.uniform(0, 0.4, n), 0.02),
        ("mean", lambda rng, n: rng.standard_normal(n) ** 2, 1.0),
        ("mean", lambda rng, n: rng.normal(-3, 2, n), -3.0),
        ("rms", lambda rng, n: rng.normal(0, 2, n) ** 2, 2.0),
        ("median", lambda rng, n: rng.standard_cauchy(n), 0.0),
    ],
)
def test_intervals_hold_the_truth_about_19_times_in_20(kind, draw, truth):
    rng = np.random.default_rng(1)
    estimates = [estimate(Metric("", kind), draw(rng, 200)) for _ in range(1000)]
    # The share has a standard error of 0.007; intervals on counts are conservative by about 0.015.
    assert 0.925 < np.mean([low <= truth <= high for _, low, high in estimates]) < 0.985


def test_trials_without_a_value_are_left_out_and_decibels_apply_last():
    assert estimate(Metric("", db=True), np.array([50, math.nan, 150])).value == pytest.approx(20)


@pytest.mark.parametrize("kind", ["mean", "median", "rms"])
def test_too_few_trials_give_no_interval(kind):
    assert np.isnan(estimate(Metric("", kind), np.array([4.0]))).tolist() == [False, True, True]
    assert np.isnan(estimate(Metric("", kind), np.array([math.nan]))).all()
