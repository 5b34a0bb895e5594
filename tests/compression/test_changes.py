"""The quantized changes that one edge of a sum carries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import kernels
from decsp_mpi.compression.changes import ChangeCoding, make_changes

SIZES = (300, 20)
RNG = np.random.default_rng(0)
SCALE = 10 ** RNG.uniform(-6, 6, sum(SIZES))
VALUE = SCALE * RNG.normal(size=SCALE.size)


class Edge:
    def __init__(self, bits="auto", coding="fixed"):
        (self.sender, self.capacity), (self.receiver, _) = (
            make_changes(SIZES, np.random.default_rng(seed), bits, coding, None) for seed in (1, 2)
        )
        self.here, self.there = np.zeros((2, SCALE.size))

    def carry(self, value, error):
        message, left = self.sender.pack(value, self.here, SCALE, error)
        self.receiver.unpack(np.frombuffer(message, np.uint8), self.there, SCALE)
        assert_array_equal(self.here, self.there)
        assert len(message) <= self.capacity
        return message, left


@pytest.mark.parametrize("coding", ["fixed", "entropy"])
def test_the_bits_follow_the_error_that_is_allowed(backend, coding):
    lengths = []
    for allowed in (10, 1e-1, 1e-3, 1e-5):
        message, left = (edge := Edge(coding=coding)).carry(VALUE, allowed)
        assert left == pytest.approx(np.sum(((VALUE - edge.there) / SCALE) ** 2))
        assert allowed / 20 < left < allowed
        lengths.append(8 * len(message) / SCALE.size)
    assert_allclose(np.diff(lengths), np.log2(10), atol=0.7)


@pytest.mark.parametrize("bits", [3, 5.5, "float32", "none"])
def test_given_bits_reach_any_accuracy_in_time(backend, bits):
    edge = Edge(bits)
    for _ in range(50):
        edge.carry(VALUE, 0.0)
    assert_allclose(edge.there, VALUE, rtol=1e-12)


def test_a_part_that_has_not_changed_costs_a_byte(backend):
    edge = Edge()
    edge.carry(VALUE, 1e-4)
    assert len(edge.carry(VALUE, 1e-3)[0]) == 2
    assert len(edge.carry(np.append(VALUE[:300], 2 * VALUE[300:]), 1e-3)[0]) < 40


def test_an_overshoot_leaves_no_error_behind(backend):
    edge = Edge()
    edge.carry(1e30 * VALUE, np.inf)
    assert edge.carry(VALUE, 1e-3)[1] < 1e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_reported_and_spoils_nothing(backend, bad):
    edge = Edge()
    assert edge.carry(np.append(bad, VALUE[1:]), 1e-3)[1] == np.inf
    assert edge.carry(VALUE, 1e-3)[1] < 1e-3


@pytest.mark.parametrize("coding", ["fixed", "entropy"])
def test_both_back_ends_send_the_same_bytes(monkeypatch, coding):
    sent = []
    for name in ("compiled", "numpy"):
        monkeypatch.setenv("DECSP_KERNELS", name)
        edge = Edge(coding=coding)
        sent.append([edge.carry(VALUE / k, 10.0**-k)[0] for k in range(1, 5)])
    assert sent[0] == sent[1]


def test_the_checksum_sees_the_last_bit_of_any_entry(backend):
    checksum = kernels.load().checksum
    moved = [np.where(np.arange(VALUE.size) == k, np.nextafter(VALUE, 0), VALUE) for k in range(0, 320, 7)]
    assert checksum(VALUE, SCALE) not in {checksum(one, SCALE) for one in moved}


@pytest.mark.parametrize(("outlier", "is_exact"), [(1, False), (1e20, True)])
def test_a_reading_meets_its_error_beside_any_outlier(outlier, is_exact):
    value, (here, there) = VALUE * np.where(np.arange(VALUE.size), 1, outlier), np.zeros((2, VALUE.size))
    sender, receiver = (
        ChangeCoding(make_changes(SIZES, RNG, "auto", "fixed", None), SCALE, 0.01) for _ in range(2)
    )
    receiver.unpack(message := sender.pack(value, here), there)
    assert_array_equal(here, there)
    assert np.sum(((there - value) / SCALE) ** 2) <= 0.01
    assert (message.size > 2 * value.size) == is_exact and message.size <= sender.capacity
