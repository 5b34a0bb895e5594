"""The tokenizer of regular tables. `fallback/table.py` documents the interface."""

import numpy as np

from libc.math cimport NAN, isfinite
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcmp

from decsp_mpi.kernels.compiled.libsvm cimport occurrences, read_number


cdef enum:
    SLOTS = 1 << 13
    LONGEST_CELL = 1 << 16


cdef struct Slot:
    const char* start
    int32_t size, column, code


cdef class _Vocabulary:
    """Each column's distinct words. A cache of slots spares most cells the making of a Python string."""

    cdef Slot slots[SLOTS]
    cdef dict columns

    def __init__(self):
        self.columns = {}

    cdef inline int32_t code(self, const char* start, int32_t size, int32_t column) except -1:
        cdef uint32_t key = <uint32_t>column
        cdef int32_t i
        cdef dict words
        for i in range(size):
            key = 31 * key + <unsigned char>start[i]
        cdef Slot* slot = &self.slots[((key * <uint32_t>0x61C88647) >> 16) % SLOTS]
        if not (slot.start and slot.size == size and slot.column == column and not memcmp(slot.start, start, size)):
            words = self.columns.setdefault(column, {})
            word = start[:size].decode("utf-8").replace('""', '"')
            slot[0] = Slot(start, size, column, words.setdefault(word, len(words)))
        return slot.code


cdef inline const char* after_spaces(const char* at) noexcept:
    while at[0] == c' ':
        at += 1
    return at


cdef inline const char* cell_end(const char* at, char separator) noexcept:
    """Where the cell at `at` ends, or NULL if it spans lines or has a stray quote."""
    if at[0] != c'"':
        while at[0] != separator and at[0] != c'\n' and at[0] != c'"':
            at += 1
    else:
        while at[0] == c'"':  # A doubled quote closes the cell and opens it again.
            at += 1
            while at[0] != c'"':
                if at[0] == c'\n':
                    return NULL
                at += 1
            at += 1
    return at if at[0] == separator or at[0] == c'\n' else NULL


cdef inline bint is_visible(unsigned char first) noexcept:
    """Whether a character that starts with this byte of UTF-8 is certain not to be a space."""
    return first > 32 and first != 0xC2 and not 0xE1 <= first <= 0xE3


def split_table(str text not None, str separator not None, str mark not None, bytes kinds not None):
    cdef bytes raw = text.encode() if text.endswith("\n") else text.encode() + b"\n"  # Scans stop at a newline.
    cdef const char* at = raw
    cdef const char* kind = kinds
    cdef const char* start
    cdef const char* end
    cdef char between = ord(separator), point = ord(mark) if mark else 0
    cdef Py_ssize_t width = len(kinds), line_count = occurrences(at, len(raw), c'\n')
    cdef Py_ssize_t most_rows = min(line_count, len(raw) // max(width, 1) + 1)  # A cell takes a byte or more.

    number_array, line_array = np.empty((most_rows, width)), np.empty(most_rows, np.int64)
    code_array = np.full((width, most_rows), -1, np.int32)
    cdef double[:, ::1] numbers = number_array
    cdef int32_t[:, ::1] codes = code_array
    cdef int64_t[::1] lines = line_array
    cdef _Vocabulary vocabulary = _Vocabulary()
    cdef Py_ssize_t line, column, rows = 0
    cdef double value
    cdef bint filled, quoted

    for line in range(line_count):
        at = after_spaces(at)
        if at[0] == c'\n':
            at += 1
            continue
        filled = False
        for column in range(width):
            if column:
                if at[0] != between:
                    return None
                at = after_spaces(at + 1)
                if between == c' ' and at[0] == c'\n':
                    return None
            start, value = at, NAN
            if kind[column] == c'n' and point != between:
                at = read_number(start, point, &value)
            if isfinite(value) and (at[0] == between or at[0] == c'\n'):
                numbers[rows, column], filled = value, True
                continue

            at = cell_end(start, between)
            if at == NULL or at - start > LONGEST_CELL:
                return None
            quoted = start[0] == c'"'
            start, end, value = start + quoted, at - quoted, NAN
            filled |= start < end and is_visible(start[0])
            if kind[column] == c'n' and start < end and (quoted or point != between):
                if after_spaces(read_number(start, point, &value)) < end or not isfinite(value):
                    value = NAN
            numbers[rows, column] = value
            if kind[column] != c's' and not isfinite(value):
                codes[column, rows] = vocabulary.code(start, <int32_t>(end - start), <int32_t>column)
        while at[0] == between or at[0] == c' ':
            at += 1
        if at[0] != c'\n' or not filled:
            return None
        at += 1
        lines[rows] = line
        rows += 1

    words = {position: (list(found), code_array[position, :rows]) for position, found in vocabulary.columns.items()}
    return number_array[:rows], words, line_array[:rows]
