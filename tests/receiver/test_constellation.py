import numpy as np
import pytest

from receiver.constellation import CONSTELLATIONS
from tests.receiver.signals import noise

pytestmark = pytest.mark.parametrize("qam", CONSTELLATIONS.values(), ids=CONSTELLATIONS)


def labels_of(qam):
    return (np.arange(qam.points.size)[:, None] >> np.arange(qam.bits_per_symbol)[::-1] & 1).astype(np.uint8)


def test_points_have_unit_power_and_neighbours_differ_in_one_bit(qam):
    points, labels = qam.map(labels_of(qam))[:, 0], labels_of(qam)
    first, second = np.nonzero(np.isclose(abs(points[:, None] - points), qam.spacing, atol=1e-5))

    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    assert first.size == 4 * qam.num_levels * (qam.num_levels - 1)
    assert ((labels[first] ^ labels[second]).sum(axis=1) == 1).all()


def test_decisions_and_ratios_are_those_of_a_search_over_all_points(qam):
    symbols, labels = noise(np.random.default_rng(1), 500).astype(np.complex64), labels_of(qam)
    distance = abs(symbols[:, None] - qam.points) ** 2
    ratios = [distance[:, bit == 1].min(axis=1) - distance[:, bit == 0].min(axis=1) for bit in labels.T]

    assert np.array_equal(qam.decide(symbols), labels[distance.argmin(axis=1)].ravel())
    assert qam.soft_bits(symbols, 3.0) == pytest.approx(3 * np.transpose(ratios).ravel(), abs=1e-4)
