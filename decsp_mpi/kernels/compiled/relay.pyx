# cython: initializedcheck=False
"""The order of one round's calls, and its bookkeeping. fallback/relay.py describes it."""

cimport cython
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.string cimport memcmp, memcpy

import numpy as np


@cython.final
cdef class Meter:
    cdef public Py_ssize_t rounds, bytes_per_edge, coordinates_per_edge, pause_round, waiting_for

    def __init__(self):
        self.pause_round, self.waiting_for = PY_SSIZE_T_MAX, -1


@cython.final
cdef class Relay:
    cdef Meter meter
    cdef object wires, encode, decode, start_receives, send, status, message, inbox, weights, u
    cdef tuple peers, waits
    cdef list lengths, sends
    cdef Py_ssize_t length, size
    cdef bint blocking
    cdef const unsigned char[::1] raw
    cdef unsigned char[:, ::1] seen
    cdef Py_ssize_t[::1] tags

    def __init__(self, Meter meter not None, codec, wires):
        self.meter, self.wires, self.encode, self.decode = meter, wires, codec.encode, codec.disagreement
        self.start_receives, self.waits, self.status = wires.start_receives, wires.waits, wires.status
        self.peers, self.inbox, self.weights = wires.peers, wires.inbox, wires.weights
        self.lengths, self.sends = [0] * len(self.peers), [None] * len(self.peers)
        self.length, self.size = -1, codec.sent.size
        self.u = np.zeros(self.size)
        self.raw = wires.status_bytes
        self.seen = np.full((len(self.peers), len(self.raw)), 0xFF, np.uint8)
        self.tags = np.zeros(len(self.peers), np.intp)

    def disagreement(self, vector):
        cdef Meter meter = self.meter
        cdef Py_ssize_t index, ahead, degree = len(self.peers), length = self.encode(vector)
        if length != self.length:
            self.length, self.message = length, self.wires.message(length)
            self.blocking = length <= self.wires.eager_bytes
            self.send = self.wires.send if self.blocking else self.wires.start_send
        tag = <object>(0 if meter.pause_round == PY_SSIZE_T_MAX else max(meter.pause_round - meter.rounds, 0))

        self.start_receives()
        for index in range(degree):
            meter.waiting_for = self.peers[index]
            self.sends[index] = self.send(self.message, self.peers[index], tag)
        for index in range(degree):
            meter.waiting_for = self.peers[index]
            self.waits[index](self.status)
            # A status seldom differs from the peer's last, and comparing costs less than asking MPI.
            if memcmp(&self.raw[0], &self.seen[index, 0], self.raw.shape[0]):
                memcpy(&self.seen[index, 0], &self.raw[0], self.raw.shape[0])
                self.lengths[index], self.tags[index] = self.status.count, self.status.tag
            ahead = self.tags[index]
            if ahead:
                meter.pause_round = min(meter.pause_round, meter.rounds + ahead)
        if not self.blocking:
            for index in range(degree):
                meter.waiting_for = self.peers[index]
                self.sends[index].Wait()
        meter.waiting_for = -1

        meter.rounds += 1
        meter.bytes_per_edge += length
        meter.coordinates_per_edge += self.size
        self.decode(self.inbox, self.lengths, self.weights, self.u)
        return self.u
