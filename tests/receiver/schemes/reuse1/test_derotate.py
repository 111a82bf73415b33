import numpy as np
import pytest

from receiver.schemes.reuse1.derotate import derotation, ici_power
from receiver.schemes.reuse1.grid import to_samples, to_symbols

CFOS, POWERS = np.array([0.30, 0.36, 0.31, 0.35]), np.array([1, 2, 0.5, 0.5])


@pytest.mark.parametrize(
    ("method", "expected"), [("none", 0), ("sd", 0.3), ("td", 0.33), ("md", 0.33), ("wmd", 0.3375), ("search", 0.3375)]
)
def test_each_derotator_takes_out_its_own_offset(method, expected):
    assert derotation(method, CFOS, POWERS) == pytest.approx(expected, abs=4e-4)  # the search has steps of 6e-4


def test_the_formula_gives_the_interference_that_is_measured_in_the_time_domain():
    rng = np.random.default_rng(0)
    sent = np.sqrt(POWERS)[:, None, None] * np.exp(2j * np.pi * rng.random((4, 40, 240)))
    times = np.arange(40 * 2120)
    samples = sum(to_samples(x) * np.exp(2j * np.pi * cfo * times / 2048) for x, cfo in zip(sent, CFOS, strict=True))
    grid = to_symbols(samples.astype(np.complex64), 0, 40, 0.3)
    middles = np.arange(40)[:, None] * 2120 + 72 + 1023.5
    left = CFOS[:, None, None] - 0.3
    wanted = (sent * np.sinc(left) * np.exp(2j * np.pi * left * middles / 2048)).sum(axis=0)

    # 9600 elements give 1 % rms, and the band's edges have 1 % less.
    assert np.mean(abs(grid - wanted) ** 2) == pytest.approx(ici_power(CFOS, POWERS, np.array(0.3)), rel=0.06)
