"""The LIBSVM tokenizer. `fallback/libsvm.py` documents the interface."""

import numpy as np

from libc.math cimport NAN, isfinite
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memchr, strncmp


cdef extern from "Python.h":
    double PyOS_string_to_double(const char* text, char** end, void* overflow_error) except? -1.0

cdef extern from "<float.h>":
    const int LDBL_MANT_DIG


cdef enum:
    MOST_DIGITS = 19  # They fit 64 bits.
    EXACT_POWERS = 22  # 10^22 is the last power of ten that a double holds exactly,
    EXACT_LONG_POWERS = 27  # and 10^27 the last that 64 bits of mantissa do.

cdef double[2] SIGNS = [1, -1]  # A branch on the sign would be guessed wrong half the time.
cdef double POWERS[EXACT_POWERS + 1]
cdef long double LONG_POWERS[EXACT_LONG_POWERS + 1]
LONG_POWERS[0] = 1
for _power in range(1, EXACT_LONG_POWERS + 1):
    LONG_POWERS[_power] = 10 * LONG_POWERS[_power - 1]
for _power in range(EXACT_POWERS + 1):
    POWERS[_power] = <double>LONG_POWERS[_power]


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint is_blank(char c) noexcept:
    return c == c' ' or (c'\t' <= c <= c'\r' and c != c'\n')


cdef inline bint ends_token(char c) noexcept:
    return c == c' ' or c'\t' <= c <= c'\r' or c == c'#'


cdef inline const char* token_end(const char* at) noexcept:
    while not ends_token(at[0]):
        at += 1
    return at


cdef inline double scaled(uint64_t mantissa, int64_t exponent) noexcept:
    """mantissa * 10^exponent correctly rounded, or NaN where one exact operation cannot give that."""
    cdef int64_t power = -exponent if exponent < 0 else exponent
    cdef long double wide, mirrored
    cdef double rounded
    if mantissa >> 53 == 0 and power <= EXACT_POWERS:
        return <double>mantissa / POWERS[power] if exponent < 0 else <double>mantissa * POWERS[power]
    if power > EXACT_LONG_POWERS or not (LDBL_MANT_DIG == 64 or LDBL_MANT_DIG == 113):
        return NAN
    wide = <long double>mantissa
    wide = wide / LONG_POWERS[power] if exponent < 0 else wide * LONG_POWERS[power]
    rounded = <double>wide
    # Rounding twice errs only when the first result lies halfway between two doubles.
    mirrored = wide + (wide - rounded)
    return NAN if wide != rounded and <double>mirrored == mirrored else rounded


cdef inline const char* append_digits(const char* at, uint64_t* mantissa) noexcept:
    cdef uint64_t value = mantissa[0]
    while is_digit(at[0]):
        value = 10 * value + (at[0] - c'0')
        at += 1
    mantissa[0] = value
    return at


cdef const char* read_number(const char* start, char mark, double* number) except NULL:
    """Read the decimal at `start` and return its end. `number` is NaN if there is none.

    It is also NaN for the few that only Python can round, if their decimal `mark` is not a point.
    """
    cdef const char* at = start + ((start[0] == c'-') | (start[0] == c'+'))
    cdef const char* first = at
    cdef char* end
    cdef uint64_t mantissa = 0
    cdef int64_t digits, exponent = 0, written = 0
    cdef bint downwards

    number[0] = NAN
    at = append_digits(at, &mantissa)
    digits = at - first
    if at[0] == mark:
        at = append_digits(at + 1, &mantissa)
        exponent = first + digits + 1 - at
        digits -= exponent
    if digits == 0:
        return at
    while digits > MOST_DIGITS and (first[0] == c'0' or first[0] == mark):  # Leading zeros take no room.
        digits -= first[0] == c'0'
        first += 1
    if at[0] == c'e' or at[0] == c'E':
        downwards = at[1] == c'-'
        at += 1 + (downwards or at[1] == c'+')
        if not is_digit(at[0]):
            return at
        while is_digit(at[0]):
            if written >> 40 == 0:
                written = 10 * written + (at[0] - c'0')
            at += 1
        exponent += -written if downwards else written

    if digits <= MOST_DIGITS:
        number[0] = SIGNS[start[0] == c'-'] * scaled(mantissa, exponent)
    if not isfinite(number[0]) and mark == c'.':
        number[0] = PyOS_string_to_double(start, &end, NULL)
    return at


cdef Py_ssize_t occurrences(const char* text, Py_ssize_t size, char wanted) noexcept:
    cdef Py_ssize_t i, count = 0, done = 0
    cdef unsigned char few  # A narrow counter lets the compiler compare many bytes at once.
    while done < size:
        few = 0
        for i in range(done, min(size, done + 240)):
            few += text[i] == wanted
        count, done = count + few, done + 240
    return count


def parse_libsvm(bytes text not None, int32_t largest_index):
    if not text.endswith(b"\n"):
        text += b"\n"  # Every scan below stops at a newline, so none needs a bounds check.
    cdef const char* at = text
    cdef const char* stop = at + len(text)
    cdef const char* token
    cdef Py_ssize_t most_rows = occurrences(at, len(text), c'\n')
    cdef Py_ssize_t most_entries = occurrences(at, len(text), c':')

    code_array, line_array = np.empty(most_rows, np.int32), np.empty(most_rows, np.int64)
    indptr_array = np.zeros(most_rows + 1, np.int64)
    index_array, value_array = np.empty(most_entries, np.int32), np.empty(most_entries)
    cdef int32_t[::1] codes = code_array, indices = index_array
    cdef int64_t[::1] lines = line_array, indptr = indptr_array
    cdef double[::1] values = value_array

    cdef dict labels = {}
    cdef Py_ssize_t line, rows = 0, entries = 0
    cdef int64_t index
    cdef double value
    for line in range(most_rows):
        while is_blank(at[0]):
            at += 1
        if not ends_token(at[0]):
            token = at
            at = token_end(at)
            if memchr(token, c':', at - token):
                at = token
            codes[rows] = labels.setdefault(token[: at - token], len(labels))

            while True:
                while is_blank(at[0]):
                    at += 1
                if ends_token(at[0]):
                    break
                token = at
                if at[0] == c'q' and strncmp(at, b"qid:", 4) == 0:
                    at = token_end(at)
                    continue
                index, value = 0, NAN
                while is_digit(at[0]) and index <= largest_index:
                    index = 10 * index + (at[0] - c'0')
                    at += 1
                if at != token and at[0] == c':' and index <= largest_index:
                    at = read_number(at + 1, c'.', &value)
                if not (isfinite(value) and ends_token(at[0])):
                    raise ValueError(line, token[: token_end(token) - token])
                indices[entries], values[entries] = <int32_t>index, value
                entries += 1

            lines[rows] = line
            rows += 1
            indptr[rows] = entries
        at = <const char*>memchr(at, c'\n', stop - at) + 1

    return (
        list(labels),
        code_array[:rows],
        line_array[:rows],
        indptr_array[: rows + 1],
        index_array[:entries],
        value_array[:entries],
    )
