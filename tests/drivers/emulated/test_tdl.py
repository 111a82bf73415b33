import numpy as np
import pytest
from scipy.special import j0

from drivers.emulated.tdl import tapped_delay_line


def draws(model, times, count=1000):
    rng = np.random.default_rng(0)
    channels = [tapped_delay_line(rng, model, 9.0, 1e-6) for _ in range(count)]
    return channels[0].delays_samples, np.array([paths.gains_at(np.array(times))[:, 0, 0] for paths in channels])


@pytest.mark.parametrize("model", ["tdl-b", "tdl-e"])
def test_the_mean_power_is_1_and_the_delay_spread_is_the_one_asked_for(model):
    delays, gains = draws(model, [0.0])
    powers = np.mean(abs(gains[:, 0]) ** 2, axis=0)

    assert powers.sum() == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(9, rel=0.04)


def test_tdl_b_fades_as_rayleigh_and_jakes_say():
    times = np.array([0, 1e5, 3.83e5, 6e5])
    gains = draws("tdl-b", times)[1].sum(axis=-1)

    # 1000 draws give a standard error of 0.03 on the correlation and 0.01 on the share.
    assert np.mean(gains * gains[:, :1].conj(), axis=0) == pytest.approx(j0(2 * np.pi * 1e-6 * times), abs=0.1)
    assert np.mean(abs(gains[:, 0]) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.03)


def test_tdl_e_has_a_line_of_sight_22_db_over_its_first_tap_that_turns_at_0_7_of_the_doppler():
    _, gains = draws("tdl-e", [0, 1e5])
    powers = np.mean(abs(gains[:, 0]) ** 2, axis=0)

    assert 10 * np.log10(powers[0] / powers[1]) == pytest.approx(22, abs=0.4)
    assert np.allclose(gains[:, 1, 0] / gains[:, 0, 0], np.exp(2j * np.pi * 0.07))
