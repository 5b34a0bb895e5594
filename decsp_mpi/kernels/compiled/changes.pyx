# cython: initializedcheck=False
"""A vector as its quantized change since the last message. fallback/changes.py gives the formulas."""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memset

from .arrays cimport doubles, octets

import numpy as np

cnp.import_array()

cdef extern from "changes.h":
    double take_change(
        double* out, const double* value, const double* held, const double* scale, double* size, Py_ssize_t n
    )
    double add_change(double* held, const double* scale, const double* q, const double* change, Py_ssize_t n)
    uint64_t squared_bits(const double* values, Py_ssize_t n)

cdef int FROM_ZERO = 0x80, CHECKSUM_PRIME = 65521
cdef double NOISE_RATIO = 2


def checksum(cnp.ndarray a not None, cnp.ndarray b):
    cdef Py_ssize_t n = cnp.PyArray_SIZE(a)
    return (squared_bits(doubles(a, n), n) + squared_bits(doubles(b, n), n)) % CHECKSUM_PRIME


@cython.final
cdef class Changes:
    cdef list changes
    cdef object codec
    cdef Py_ssize_t size, length_bytes
    cdef int fewest, usual, most

    def __init__(self, sizes, bits, codec, length_bytes):
        self.changes, self.size = [np.empty(size) for size in sizes], sum(sizes)
        self.fewest, self.usual, self.most = bits
        self.codec, self.length_bytes = codec, length_bytes

    def pack(self, cnp.ndarray value, cnp.ndarray held, cnp.ndarray scale, double error):
        cdef const double* v = doubles(value, self.size)
        cdef const double* unit = doubles(scale, self.size)
        cdef double* H = doubles(held, self.size)
        cdef double size, left, errors = 0, allowed = error / len(self.changes)
        cdef cnp.ndarray change, outbox, sent
        cdef Py_ssize_t n
        cdef int first, bits
        cdef bytes message = b""
        for change in self.changes:
            n, first = cnp.PyArray_SIZE(change), 0
            left = take_change(doubles(change, n), v, H, unit, &size, n)
            if not size < INFINITY:
                left = INFINITY
            elif not left <= size:
                first = FROM_ZERO
                memset(H, 0, n * sizeof(double))
                left = take_change(doubles(change, n), v, H, unit, &size, n)
            if left == 0 or left == INFINITY or left <= allowed < INFINITY:
                message += bytes((first,))
            else:
                bits = self.bits_for(left, allowed)
                codec = self.codec(n, bits)
                length, outbox, sent = codec.encode(change), codec.outbox, codec.sent
                message += bytes((first | bits,))
                if change is not self.changes[len(self.changes) - 1]:
                    message += length.to_bytes(self.length_bytes, "little")
                message += PyBytes_FromStringAndSize(<char*>cnp.PyArray_DATA(outbox), length)
                left = add_change(H, unit, doubles(sent, n), doubles(change, n), n)
            errors, v, H, unit = errors + left, v + n, H + n, unit + n
        return message, errors

    def unpack(self, cnp.ndarray message not None, cnp.ndarray held, cnp.ndarray scale):
        cdef Py_ssize_t n, k, end, at = 0, length = cnp.PyArray_SIZE(message)
        cdef const unsigned char* raw = octets(message, length)
        cdef const double* unit = doubles(scale, self.size)
        cdef double* H = doubles(held, self.size)
        cdef cnp.ndarray change
        cdef int first
        for change in self.changes:
            if at >= length:
                raise IndexError("a message ends before its last part")
            n, first, at, end = cnp.PyArray_SIZE(change), raw[at], at + 1, length
            if first & FROM_ZERO:
                memset(H, 0, n * sizeof(double))
            if first & ~FROM_ZERO:
                if change is not self.changes[len(self.changes) - 1]:
                    end = at = at + self.length_bytes
                    for k in range(self.length_bytes if at <= length else 0):
                        end += <Py_ssize_t>raw[at - self.length_bytes + k] << 8 * k
                self.codec(n, first & ~FROM_ZERO).decode(message[at:end], change)
                add_change(H, unit, doubles(change, n), doubles(change, n), n)
                at = end
            H, unit = H + n, unit + n

    cdef int bits_for(self, double squared_change, double error) noexcept:
        cdef int bits
        cdef double levels
        if error == INFINITY:
            return self.usual
        for bits in range(self.fewest, self.most):
            levels = (1 << (bits - 1)) - 1
            if NOISE_RATIO * squared_change <= error * levels * levels:
                return bits
        return self.most
