"""Each impairment is switched on alone and measured from the output, with none of the emulator's code."""

import numpy as np
import pytest

from drivers.emulated.channel import Channel, Paths, multipath
from drivers.emulated.model import simulate
from drivers.emulated.settings import Settings
from tests.drivers.streaming import white

N = 1 << 15
RATE_HZ = 2e6
OFF = ["dac_bits", "adc_bits", "tx_image_rejection_db", "rx_image_rejection_db", "lo_leakage_db", "rx_dc_dbfs"]
OFF += ["amplifier_backoff_db", "si_drift_db"]
ZERO = ["phase_noise_deg", "uncommon_phase_noise_deg", "latency_samples", "cfo_hz", "clock_offset_ppm"]
IDEAL = dict.fromkeys(OFF) | dict.fromkeys(ZERO, 0) | {"noise": False, "si_taps": 1, "far_taps": 1, "far_aligned": True}
IDEAL |= {"si_over_noise_db": 70 + 20 * np.log10(0.2), "far_snr_db": 70 + 20 * np.log10(0.2)}  # gains of 1


def through(own=None, far=None, num_samples=None, **values):
    return simulate(Settings(**IDEAL | values), own, far, num_samples=num_samples).astype(complex).squeeze()


def db(x):
    return 10 * np.log10(np.mean(abs(x) ** 2))


def tone(frequency, length=N):
    return 0.2 * np.exp(2j * np.pi * frequency * np.arange(length))


def line(y, frequency):
    """The complex amplitude at a frequency in cycles a sample, away from the ends."""
    window = np.hanning(len(y))
    return np.sum(y * window * np.exp(-2j * np.pi * frequency * np.arange(len(y)))) / window.sum()


def ofdm(num_symbols, seed=0):
    grid = np.exp(0.5j * np.pi * np.random.default_rng(seed).integers(4, size=(num_symbols, 64)))
    grid[:, 0] = grid[:, 27:38] = 0
    symbols = np.fft.ifft(grid) * 0.2 * 64 / np.sqrt(52)
    return np.hstack([symbols[:, -16:], symbols]).ravel()


def residual(y, signals, lags):
    """What a filter on each signal, fitted to the first half of `y`, leaves of the second."""
    matrix = np.column_stack([np.roll(x, lag) for x in signals for lag in lags] + [np.ones(len(y))])
    fit, score = slice(500, len(y) // 2), slice(len(y) // 2, -500)
    weights = np.linalg.solve(matrix[fit].conj().T @ matrix[fit], matrix[fit].conj().T @ y[fit])
    return y[score] - matrix[score] @ weights


def test_with_everything_off_the_signal_is_only_turned():
    x = white(N)[0]
    for y in through(x), through(None, x):
        turn = np.vdot(x, y) / np.vdot(x, x)

        assert abs(turn) == pytest.approx(1, abs=1e-4)
        assert db(y - turn * x) - db(x) < -100


@pytest.mark.parametrize("key", ["tx_image_rejection_db", "rx_image_rejection_db"])
@pytest.mark.parametrize("selectivity", [0, 0.3])
def test_image_rejection_has_its_mean_and_varies_over_the_band(key, selectivity):
    frequencies = (np.arange(8) - 3.5) / 8

    outputs = [through(tone(f, 4096), **{key: 30, "image_selectivity": selectivity}) for f in frequencies]

    images = np.array([abs(line(y, -f) / line(y, f)) for y, f in zip(outputs, frequencies, strict=True)])
    assert db(images) == pytest.approx(-30, abs=0.01)
    assert (images.max() / images.min() > 1.05) == (selectivity > 0)


def test_oscillators_apart_separate_the_transmitters_lines_from_the_receivers():
    f, shift = 0.11, 0.02
    levels = {"tx_image_rejection_db": 30, "rx_image_rejection_db": 42, "lo_leakage_db": -35, "rx_dc_dbfs": -60}

    y = through(tone(f), tx_frequency_hz=1e9 + shift * RATE_HZ, rx_frequency_hz=1e9, image_selectivity=0, **levels)

    wanted = line(y, f + shift)
    assert [db(line(y, at) / wanted) for at in (shift - f, -shift - f, shift)] == pytest.approx(
        [-30, -42, -35], abs=0.01
    )
    assert db(line(y, 0)) == pytest.approx(-60, abs=0.01)
    assert not through(tone(f), tx_frequency_hz=1e9, rx_frequency_hz=1.1e9).any()


def test_the_oscillator_leaks_only_while_the_transmitter_is_on():
    y = through(np.zeros(1000), num_samples=3000, lo_leakage_db=-40, latency_samples=500)

    assert np.flatnonzero(abs(y) > 1e-9).tolist() == list(range(500, 1500))
    assert abs(y[500:1500]) == pytest.approx(0.002, rel=1e-4)
    assert not through(None, num_samples=3000, lo_leakage_db=-40).any()


@pytest.mark.parametrize("gain_db", [-10, 0, 12])
def test_the_amplifier_compresses_and_turns_more_with_more_gain(gain_db):
    x = np.linspace(0.01, 1, 1000)

    ratio = through(x, amplifier_backoff_db=10, am_pm_deg=30, tx_gain_db=gain_db) / through(x)

    u = x**2 * 10 ** (gain_db / 10) / 0.4
    assert ratio == pytest.approx(
        10 ** (gain_db / 20) / np.sqrt(1 + u) * np.exp(1j * np.pi / 6 * u / (1 + u)), rel=1e-4
    )


def test_converters_round_and_clip():
    x = white(N, rms=0.8)[0]
    turn = through(np.ones(100))[50]

    def six_bits(z):
        return np.clip(np.rint(z.view(float) * 32), -32, 31).view(complex) / 32

    assert np.allclose(through(x, dac_bits=6) / turn, six_bits(x.astype(complex)), atol=1e-5)
    assert np.array_equal(through(x, adc_bits=6), six_bits(through(x)))


def test_noise_is_white_circular_gaussian_and_follows_the_gain():
    y = through(num_samples=8 * N, noise=True, rx_gain_db=10, rx_channels=2) / 10 ** (-60 / 20)

    limit = 4 / np.sqrt(8 * N)
    assert db(y) == pytest.approx(0, abs=0.03)
    assert np.mean(abs(y) ** 4) == pytest.approx(2, abs=0.03)
    assert np.mean(abs(y) ** 2 > 7) == pytest.approx(np.exp(-7), rel=0.2)
    assert max(abs(y.mean()), abs(np.mean(y**2)), abs(np.mean(y[0] * y[1].conj()))) < limit
    assert abs(np.fft.ifft(abs(np.fft.fft(y[0])) ** 2)[1:]).max() / (8 * N) < 1.2 * limit
    assert db(through(tone(0.1), rx_gain_db=10)) == pytest.approx(db(0.2) + 10, abs=0.01)


def test_phase_noise_is_small_on_the_own_signal_and_adds_up_between_nodes():
    x, values = tone(0, 8 * N), {"phase_noise_deg": 2, "uncommon_phase_noise_deg": 0.1}

    own, far = (np.angle(y / y.mean(), deg=True) for y in (through(x, **values), through(None, x, **values)))

    assert [own.std(), far.std()] == pytest.approx([0.1, 2 * np.sqrt(2)], rel=0.05)
    power = abs(np.fft.rfft(far)) ** 2
    assert 0.9 < power[: int(10e3 / RATE_HZ * len(far))].sum() / power.sum() < 0.99


@pytest.mark.parametrize("latency", [-20_000, -3, 0, 25_000])
def test_latency_moves_both_signals(latency):
    x = white(N)[0]
    padded = np.pad(through(x), 30_000)[30_000 - latency :][:N]

    assert np.allclose(through(x, latency_samples=latency), padded, atol=1e-6)
    assert np.allclose(abs(through(None, x, latency_samples=latency)), abs(padded), atol=1e-5)


@pytest.mark.parametrize("ppm", [0, 15, -50, 1000])
@pytest.mark.parametrize("frequency", [-0.425, 0.03, 0.39])
def test_the_far_signal_is_resampled_and_shifted(ppm, frequency):
    y = through(None, tone(frequency, 3 * N), far_aligned=False, clock_offset_ppm=ppm, cfo_hz=-41e3)[500:-500]

    expected = tone(frequency * (1 + ppm * 1e-6) - 41e3 / RATE_HZ, len(y))
    gain = np.vdot(expected, y) / np.vdot(expected, expected)
    assert abs(gain) == pytest.approx(1, abs=0.005)
    assert db(y - gain * expected) - db(y) < -48


def test_a_channel_is_the_sum_of_its_moving_paths():
    rng = np.random.default_rng(3)
    shape = (2, 3, 4, 2)
    gains, dopplers = rng.normal(size=shape) + 1j * rng.normal(size=shape), rng.normal(0, 2e-5, shape)
    delays, frequencies = np.array([-7.3, 0, 0.5, 41.9]), np.array([-0.42, 0.1, 0.33])
    channel, n = Channel(Paths(delays, gains, dopplers), 30e-6), np.arange(100_000, 101_001)
    x = np.exp(2j * np.pi * np.outer(frequencies, np.arange(*channel.span(n[0], n[-1] + 1))))

    y = channel.apply(x, n[0], n[-1] + 1)

    arriving = np.exp(2j * np.pi * frequencies[:, None, None] * (n * (1 + 30e-6) - delays[:, None]))
    expected = np.einsum("rtpk,rtpkn,tpn->rn", gains, np.exp(2j * np.pi * dopplers[..., None] * n), arriving)
    assert db(y - expected) - db(expected) < -50


def test_the_si_drifts_by_its_depth_and_no_faster_than_its_rate():
    x = tone(0, 8 * N)

    wander = through(x, si_drift_db=-30, si_drift_hz=2000) / through(x) - 1

    assert db(wander) == pytest.approx(-30, abs=1)
    power = abs(np.fft.fft(wander * np.hanning(len(x)))) ** 2
    assert power[abs(np.fft.fftfreq(len(x), 1 / RATE_HZ)) > 2100].sum() < 1e-3 * power.sum()


def test_an_aligned_far_end_shares_whole_taps_with_the_si_and_every_pair_has_its_own():
    values = {"si_taps": 5, "far_taps": 5, "si_rice_db": None, "far_rice_db": None, "latency_samples": 10}
    impulses = np.zeros((2, 100))
    impulses[0, 0] = impulses[1, 50] = 1

    responses = [through(*sent, tx_channels=2, rx_channels=3, **values) for sent in ([impulses], [None, impulses])]

    pairs = np.reshape(responses, (12, 50))
    assert all(np.flatnonzero(abs(pair) > 1e-6).tolist() == [10, 11, 12, 13, 14] for pair in pairs)
    assert np.linalg.matrix_rank(pairs, 1e-3) == 5
    assert len({round(abs(pair[10]), 5) for pair in pairs}) == 12


def test_the_default_far_channel_never_fades_deeply_but_a_harsh_one_does():
    def deepest_fade_db(*profile):
        responses = []
        for seed in range(1000):
            paths = multipath(np.random.default_rng(seed), (1, 1), *profile)
            responses.append(
                np.exp(-2j * np.pi * np.outer(np.arange(-26, 27) / 64, paths.delays_samples)) @ paths.gains
            )
        assert db(np.array(responses)) == pytest.approx(0, abs=0.05)
        return -db(abs(np.array(responses)).min())

    default = Settings()
    assert (
        1 < deepest_fade_db(default.far_taps, default.far_spread_samples, default.far_rice_db, default.far_decay_db) < 4
    )
    assert deepest_fade_db(8, 12.0, None) > 30


@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_need_a_nonlinear_canceller_and_reward_one(seed):
    x, settings, lags = ofdm(300), Settings(seed=seed), range(337 - 12, 337 + 17)
    noise = simulate(settings, None, num_samples=N)[0]
    si, far = simulate(settings, x)[0], simulate(settings, None, x)[0]
    floor = db(noise - noise.mean())

    assert floor == pytest.approx(-70, abs=0.2)
    assert [db(y[600:] - y.mean()) - floor for y in (si, far)] == pytest.approx([48, 24], abs=0.6)
    assert db(residual(si, [x], lags)) - floor > 13
    assert 33 < db(si) - db(residual(si, [x, x.conj()], lags)) < 35.5
    assert db(residual(si, [x, x.conj(), x * abs(x) ** 2, x * abs(x) ** 4], lags)) - floor < 0.7


def test_a_seed_repeats_and_another_differs():
    x = ofdm(20)
    first, again, other = (simulate(Settings(seed=seed), x, x) for seed in (5, 5, 6))

    assert np.array_equal(first, again)
    assert db(first - other) > db(first) - 20
