import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from receiver.constellation import CONSTELLATIONS
from receiver.schemes.reuse1.detect import joint_ratios, without_interferers

MIXES = [
    ["qpsk"],
    ["qpsk"] * 4,
    ["16qam", "qpsk", "qpsk"],
    ["64qam", "qpsk"],
    ["qpsk", "16qam", "qpsk"],
]


def elements(constellations, noise, count=300):
    rng = np.random.default_rng(0)
    gains = rng.standard_normal((len(constellations), 2 * count)).view(complex) / np.sqrt(2)
    sent = np.stack([rng.choice(each.points, count) for each in constellations])
    received = (gains * sent).sum(axis=0) + np.sqrt(noise / 2) * rng.standard_normal(2 * count).view(complex)
    return received.astype(np.complex64), gains, sent


def brute_force(received, gains, noise, constellations, detector):
    labels = np.array(list(itertools.product(*(range(each.points.size) for each in constellations))))
    symbols = np.stack([each.points[column] for each, column in zip(constellations, labels.T, strict=True)], axis=1)
    likelihoods = -(abs(received - symbols @ gains) ** 2) / noise
    combine = logsumexp if detector == "log-map" else np.max
    ones = [labels[:, 0] >> position & 1 == 1 for position in reversed(range(constellations[0].bits_per_symbol))]
    return np.stack([combine(likelihoods[~one], axis=0) - combine(likelihoods[one], axis=0) for one in ones], 1).ravel()


@pytest.mark.parametrize("detector", ["max-log", "log-map"])
@pytest.mark.parametrize("noise", [1, 0.03, 1e-3])
@pytest.mark.parametrize("names", MIXES, ids="+".join)
def test_slicing_gives_the_ratios_of_a_search_over_all_symbols(names, noise, detector):
    constellations = [CONSTELLATIONS[name] for name in names]
    received, gains, _ = elements(constellations, noise)

    ratios = joint_ratios(received, gains, noise, constellations, detector)

    # The distances are float32, and those of the least likely symbols reach 1e4.
    assert np.allclose(ratios, brute_force(received, gains, noise, constellations, detector), rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("detector", ["max-log", "log-map"])
def test_a_tower_that_is_not_heard_says_nothing_about_its_bits(detector):
    constellations = [CONSTELLATIONS["16qam"], CONSTELLATIONS["qpsk"]]
    received, gains, _ = elements(constellations, 0.1)
    gains[0] = 0

    assert not joint_ratios(received, gains, 0.1, constellations, detector).any()


def test_the_interferers_are_taken_out_given_the_serving_symbols():
    constellations = [CONSTELLATIONS["qpsk"]] * 3
    received, gains, sent = elements(constellations, 0)

    alone = without_interferers(received, gains, sent[0], constellations[1:])

    assert np.allclose(alone, gains[0] * sent[0], atol=1e-5)
