"""One node's side of a round of IPDHG with compression. fallback/iterate.py gives the formulas."""

cimport cython
cimport numpy as cnp
from libc.string cimport memcpy

from .arrays cimport doubles
from .oracles cimport Oracle
from .proximal cimport Proximal
from .vectors cimport consensus_update, dot, extrapolate, forward, subtract

import numpy as np

cnp.import_array()


cdef struct Part:  # x or y: its range in z, and its steps
    Py_ssize_t start, size
    double s, gamma, alpha


cdef inline double* data(cnp.ndarray array) noexcept:
    return <double*>cnp.PyArray_DATA(array)


@cython.final
cdef class Iterate:
    cdef readonly cnp.ndarray z, D, H, E, change, last_G, activity
    cdef public bint has_last_G
    cdef cnp.ndarray direction, before
    cdef Proximal prox_x, prox_y
    cdef Part parts[2]
    cdef Py_ssize_t size, tau
    cdef bint optimistic

    def __init__(self, start, Proximal prox_x not None, Proximal prox_y not None):
        self.size = prox_x.size + prox_y.size
        self.z, self.H, self.D, self.E, self.change = np.zeros((5, self.size))
        self.last_G, self.direction, self.before = np.zeros((3, self.size))
        self.z[:] = self.H[:] = start
        self.activity = np.zeros(2)
        self.prox_x, self.prox_y = prox_x, prox_y

    def set_steps(self, s, gamma, alpha, local_steps, optimistic):
        self.parts[0] = Part(0, self.prox_x.size, s[0], gamma[0], alpha[0])
        self.parts[1] = Part(self.prox_x.size, self.prox_y.size, s[1], gamma[1], alpha[1])
        self.tau, self.optimistic = local_steps, optimistic

    def descend(self, Oracle oracle not None):
        if oracle.size != self.size:
            raise ValueError("the oracle belongs to a problem of another size")
        cdef Py_ssize_t left
        for left in reversed(range(self.tau - 1)):
            if not left:
                memcpy(data(self.before), data(self.z), self.size * sizeof(double))
            self.step_forward(oracle._draw(data(self.z)))
            self.prox()
            if not left:
                self.measure_from(data(self.before))

    def propose(self, cnp.ndarray G):
        self.step_forward(doubles(G, self.size))  # z holds nu until `correct`.
        self.measure_from(data(self.H))
        return self.change

    def correct(self, cnp.ndarray q, cnp.ndarray u):
        cdef const double* sent = doubles(q, self.size)
        cdef const double* disagreement = doubles(u, self.size)
        cdef Part part
        cdef Py_ssize_t at
        for part in self.parts:
            at = part.start
            consensus_update(
                data(self.z) + at, data(self.D) + at, data(self.H) + at, data(self.E) + at,
                sent + at, disagreement + at,
                part.alpha, part.gamma / 2, part.gamma / (2 * part.s * self.tau), part.size,
            )
        self.prox()

    cdef void measure_from(self, const double* origin) noexcept:
        cdef double* change = data(self.change)
        cdef Part part
        cdef int index
        subtract(change, data(self.z), origin, self.size)
        for index in range(2):
            part = self.parts[index]
            data(self.activity)[index] += dot(change + part.start, change + part.start, part.size)

    cdef void step_forward(self, const double* G) noexcept:
        cdef Part part
        if self.optimistic:
            if not self.has_last_G:
                memcpy(data(self.last_G), G, self.size * sizeof(double))
                self.has_last_G = True
            extrapolate(data(self.direction), G, data(self.last_G), self.size)
            G = data(self.direction)
        for part in self.parts:
            forward(data(self.z) + part.start, part.s, G + part.start, data(self.D) + part.start, part.size)

    cdef int prox(self) except -1:
        self.prox_x._apply(data(self.z), self.parts[0].s)
        return self.prox_y._apply(data(self.z) + self.parts[1].start, self.parts[1].s)
