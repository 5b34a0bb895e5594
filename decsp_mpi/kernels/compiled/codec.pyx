# cython: auto_pickle=False
"""Vectors to messages and back, without allocation. The loops are in the headers named below."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memset
from numpy.random cimport bitgen_t

from decsp_mpi.kernels.compiled.arrays cimport doubles, octets

import math

import numpy as np

from decsp_mpi.errors import MessageError

cnp.import_array()

cdef extern from "quantizer.h":
    ctypedef struct Part:
        size_t size, block, blocks
        double intervals
        uint64_t top
        unsigned width
        uint32_t* steps
        uint64_t* fields

    ctypedef struct Draws:
        pass

    void open_draws(Draws* draws, bitgen_t* generator, size_t total)
    void quantize(const Part* part, const double* vector, Draws* draws, double* sent)
    bint dequantize(const Part* part, double* out)

cdef extern from "fixed_coding.h":
    size_t fixed_bytes(const Part* part)
    void write_fixed(const Part* part, uint8_t* target)
    bint read_fixed(const Part* part, const uint8_t* source)

cdef extern from "entropy_coding.h":
    enum: RESERVED_BYTE
    ctypedef struct Writer:
        pass
    ctypedef struct Reader:
        pass

    Writer open_writer(uint8_t* message, size_t limit)
    void write_entropy(const Part* part, Writer* writer)
    size_t close_writer(Writer* writer)
    Reader open_reader(const uint8_t* message, size_t length)
    bint read_entropy(const Part* part, Reader* reader)
    bint close_reader(const Reader* reader)

cdef extern from "random_k.h":
    uint64_t load64(const uint8_t* source)
    void store64(uint8_t* target, uint64_t word)
    void choose_coordinates(uint64_t* state, size_t size, size_t kept, size_t* order)
    void gather_values(const double* vector, size_t size, const size_t* order, size_t kept, uint8_t* target)
    void scatter_values(const uint8_t* source, size_t size, const size_t* order, size_t kept, double* out)

cdef extern from "top_k.h":
    void write_largest(
        const double* vector, size_t size, size_t kept, size_t width, uint64_t* heap, uint8_t* target
    )
    bint read_largest(const uint8_t* source, size_t size, size_t kept, size_t width, double* out)

cdef extern from "floats.h":
    void write_float64(const double* vector, size_t size, uint8_t* target, double* sent)
    void read_float64(const uint8_t* source, size_t size, double* out)
    void write_float32(const double* vector, size_t size, uint8_t* target, double* sent)
    void read_float32(const uint8_t* source, size_t size, double* out)
    void add_difference(double weight, const double* sent, const double* received, size_t size, double* out)


cdef int expect_length(Py_ssize_t length, Py_ssize_t expected) except -1:
    if length != expected:
        raise MessageError(f"a message has {length} bytes where {expected} are expected")
    return 0


cdef int count_parts(parts) except -1:
    if not 1 <= len(parts) <= 2:
        raise ValueError("a message has one part or two")
    return len(parts)


cdef class BaseCodec:
    cdef readonly Py_ssize_t capacity
    cdef readonly cnp.ndarray outbox, sent
    cdef Py_ssize_t size
    cdef double* received
    cdef bitgen_t* generator
    cdef list owned  # the objects behind the pointers

    def __init__(self, Py_ssize_t size, Py_ssize_t capacity):
        self.size = size
        self.capacity = capacity
        self.outbox = np.zeros(capacity, np.uint8)
        self.sent = np.zeros(size)
        self.received = <double*>self.reserve(size, np.float64)

    def __cinit__(self):
        self.owned = []

    cdef void* reserve(self, Py_ssize_t size, dtype) except NULL:
        cdef cnp.ndarray array = np.zeros(size, dtype)
        self.owned.append(array)
        return cnp.PyArray_DATA(array)

    cdef int draw_from(self, rng) except -1:
        self.owned.append(rng.bit_generator)
        self.generator = <bitgen_t*>PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")
        return 0

    cdef Py_ssize_t write(self, const double* vector, uint8_t* message, double* sent) except -1:
        raise NotImplementedError

    cdef int read(self, const uint8_t* message, Py_ssize_t length, double* out) except -1:
        raise NotImplementedError

    def encode(self, cnp.ndarray vector):
        return self.write(
            doubles(vector, self.size), octets(self.outbox, self.capacity), doubles(self.sent, self.size)
        )

    def decode(self, cnp.ndarray message not None, cnp.ndarray out):
        cdef Py_ssize_t length = cnp.PyArray_SIZE(message)
        self.read(octets(message, length), length, doubles(out, self.size))

    def disagreement(self, cnp.ndarray inbox, list lengths not None, cnp.ndarray weights, cnp.ndarray out):
        cdef Py_ssize_t neighbour, length, neighbours = len(lengths)
        cdef const uint8_t* messages = octets(inbox, neighbours * self.capacity)
        cdef const double* weight = doubles(weights, neighbours)
        cdef const double* sent = doubles(self.sent, self.size)
        cdef double* total = doubles(out, self.size)
        memset(total, 0, self.size * sizeof(double))
        for neighbour in range(neighbours):
            length = lengths[neighbour]
            if not 0 <= length <= self.capacity:
                raise MessageError(f"a message has {length} bytes where at most {self.capacity} fit")
            self.read(messages + neighbour * self.capacity, length, self.received)
            add_difference(weight[neighbour], sent, self.received, self.size, total)


cdef class FloatCodec(BaseCodec):
    cdef bint single

    def __init__(self, size, itemsize):
        self.single = itemsize == 4
        super().__init__(size, size * (4 if self.single else 8))

    cdef Py_ssize_t write(self, const double* vector, uint8_t* message, double* sent) except -1:
        if self.single:
            write_float32(vector, self.size, message, sent)
        else:
            write_float64(vector, self.size, message, sent)
        return self.capacity

    cdef int read(self, const uint8_t* message, Py_ssize_t length, double* out) except -1:
        expect_length(length, self.capacity)
        if self.single:
            read_float32(message, self.size, out)
        else:
            read_float64(message, self.size, out)
        return 0


cdef class FixedCodec(BaseCodec):
    cdef Part parts[2]
    cdef int count
    cdef Py_ssize_t fixed_length

    def __init__(self, grids, rng):
        cdef Part* part
        self.count = count_parts(grids)
        self.fixed_length = 0
        for index, (size, block, intervals) in enumerate(grids):
            top = math.ceil(intervals)
            part = &self.parts[index]
            part.size, part.block, part.blocks = size, block, (size + block - 1) // block
            part.intervals, part.top, part.width = intervals, top, top.bit_length() + 1
            part.steps = <uint32_t*>self.reserve(part.blocks, np.uint32)
            part.fields = <uint64_t*>self.reserve(size, np.uint64)
            self.fixed_length += fixed_bytes(part)
        super().__init__(sum([grid[0] for grid in grids]), self.longest())
        self.draw_from(rng)

    cdef Py_ssize_t longest(self) noexcept:
        return self.fixed_length

    cdef Py_ssize_t write(self, const double* vector, uint8_t* message, double* sent) except -1:
        cdef Py_ssize_t i, start = 0
        cdef Draws draws
        open_draws(&draws, self.generator, self.size)
        for i in range(self.count):
            quantize(&self.parts[i], vector + start, &draws, sent + start)
            start += self.parts[i].size
        return self.pack(message)

    cdef int read(self, const uint8_t* message, Py_ssize_t length, double* out) except -1:
        self.unpack(message, length)
        for i in range(self.count):
            if not dequantize(&self.parts[i], out):
                raise MessageError("a message holds an impossible step or level")
            out += self.parts[i].size
        return 0

    cdef Py_ssize_t pack(self, uint8_t* message) noexcept:
        for i in range(self.count):
            write_fixed(&self.parts[i], message)
            message += fixed_bytes(&self.parts[i])
        return self.fixed_length

    cdef int unpack(self, const uint8_t* message, Py_ssize_t length) except -1:
        expect_length(length, self.fixed_length)
        for i in range(self.count):
            if not read_fixed(&self.parts[i], message):
                raise MessageError("a message has a padding bit set")
            message += fixed_bytes(&self.parts[i])
        return 0


cdef class EntropyCodec(FixedCodec):
    """Where coding would lengthen a message, it sends the reserved byte and the fixed form."""

    cdef Py_ssize_t longest(self) noexcept:
        return self.fixed_length + 1

    cdef Py_ssize_t pack(self, uint8_t* message) noexcept:
        cdef Writer writer = open_writer(message, self.fixed_length)
        for i in range(self.count):
            write_entropy(&self.parts[i], &writer)
        cdef Py_ssize_t length = close_writer(&writer)
        if length <= self.fixed_length:
            return length
        message[0] = RESERVED_BYTE
        return 1 + FixedCodec.pack(self, message + 1)

    cdef int unpack(self, const uint8_t* message, Py_ssize_t length) except -1:
        if length > 0 and message[0] == RESERVED_BYTE:
            expect_length(length, self.capacity)
            return FixedCodec.unpack(self, message + 1, length - 1)
        cdef Reader reader = open_reader(message, length)
        cdef bint valid = True
        for i in range(self.count):
            valid = valid and read_entropy(&self.parts[i], &reader)
        if not (valid and close_reader(&reader)):
            raise MessageError("an entropy-coded message is too short, too long or corrupt")
        return 0


cdef class RandomKCodec(BaseCodec):
    cdef size_t sizes[2]
    cdef size_t kept[2]
    cdef int count
    cdef size_t* order

    def __init__(self, parts, rng):
        self.count = count_parts(parts)
        for index, (size, kept) in enumerate(parts):
            self.sizes[index], self.kept[index] = size, kept
        super().__init__(sum([part[0] for part in parts]), 8 + 8 * sum([part[1] for part in parts]))
        self.order = <size_t*>self.reserve(max(self.sizes[0], self.sizes[1]), np.uintp)
        self.draw_from(rng)

    cdef Py_ssize_t write(self, const double* vector, uint8_t* message, double* sent) except -1:
        cdef uint64_t state = self.generator.next_uint64(self.generator.state)
        store64(message, state)
        message += 8
        for i in range(self.count):
            choose_coordinates(&state, self.sizes[i], self.kept[i], self.order)
            gather_values(vector, self.sizes[i], self.order, self.kept[i], message)
            scatter_values(message, self.sizes[i], self.order, self.kept[i], sent)
            vector += self.sizes[i]
            sent += self.sizes[i]
            message += 8 * self.kept[i]
        return self.capacity

    cdef int read(self, const uint8_t* message, Py_ssize_t length, double* out) except -1:
        expect_length(length, self.capacity)
        cdef uint64_t state = load64(message)
        message += 8
        for i in range(self.count):
            choose_coordinates(&state, self.sizes[i], self.kept[i], self.order)
            scatter_values(message, self.sizes[i], self.order, self.kept[i], out)
            out += self.sizes[i]
            message += 8 * self.kept[i]
        return 0


cdef class TopKCodec(BaseCodec):
    cdef size_t sizes[2]
    cdef size_t kept[2]
    cdef size_t widths[2]
    cdef int count
    cdef uint64_t* heap

    def __init__(self, parts):
        self.count = count_parts(parts)
        for index, (size, kept, width) in enumerate(parts):
            self.sizes[index], self.kept[index], self.widths[index] = size, kept, width
        super().__init__(sum([part[0] for part in parts]), sum([part[1] * (part[2] + 8) for part in parts]))
        self.heap = <uint64_t*>self.reserve(max(self.kept[0], self.kept[1]), np.uint64)

    cdef Py_ssize_t write(self, const double* vector, uint8_t* message, double* sent) except -1:
        cdef uint8_t* target = message
        for i in range(self.count):
            write_largest(vector, self.sizes[i], self.kept[i], self.widths[i], self.heap, target)
            vector += self.sizes[i]
            target += self.kept[i] * (self.widths[i] + 8)
        self.read(message, self.capacity, sent)
        return self.capacity

    cdef int read(self, const uint8_t* message, Py_ssize_t length, double* out) except -1:
        expect_length(length, self.capacity)
        for i in range(self.count):
            if not read_largest(message, self.sizes[i], self.kept[i], self.widths[i], out):
                raise MessageError("a message holds an index that is out of order or out of range")
            out += self.sizes[i]
            message += self.kept[i] * (self.widths[i] + 8)
        return 0
