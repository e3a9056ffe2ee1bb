"""Numbering rows by key, and moving values so that each group's lie together."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from .common cimport check_shape, prefetch

cdef enum:
    AHEAD = 24  # rows between asking for a cache line and using it


cdef inline uint64_t mix(const uint64_t* row, Py_ssize_t width) noexcept nogil:
    cdef uint64_t state = 0
    cdef Py_ssize_t j
    for j in range(width):
        state = (state ^ row[j]) * 0x9E3779B97F4A7C15ULL
        state = (state ^ state >> 32) * 0xD6E8FEB86659FD93ULL
        state ^= state >> 32
    return state


cdef Py_ssize_t look_up_words(
    const uint64_t* slots, uint64_t last, const uint64_t* words, Py_ssize_t count, int64_t* out
) noexcept nogil:
    # Rows of one word, as far as the first new one. Returns how many it has numbered.
    cdef Py_ssize_t i
    cdef uint64_t place
    for i in range(count):
        place = mix(words + i, 1) & last
        while slots[2 * place + 1] != words[i] and slots[2 * place]:
            place = (place + 1) & last
        if slots[2 * place] == 0:
            return i
        out[i] = slots[2 * place] - 1
    return count


@cython.final
@cython.auto_pickle(False)
cdef class Numbering:
    """Numbers distinct rows of `width` words as they first appear. For one thread."""

    # A slot is a row's number plus one, then the row; 0 marks it free.
    cdef uint64_t[:, ::1] slots
    cdef Py_ssize_t width
    cdef readonly Py_ssize_t size

    def __init__(self, Py_ssize_t width):
        self.width = width
        self.slots = np.zeros((256, width + 1), np.uint64)

    cdef inline uint64_t* find(self, const uint64_t* row) noexcept nogil:
        cdef uint64_t last = self.slots.shape[0] - 1, place = mix(row, self.width)
        cdef uint64_t differs
        cdef uint64_t* slot
        cdef Py_ssize_t j
        while True:
            slot = &self.slots[place & last, 0]
            differs = 0
            for j in range(self.width):
                differs |= slot[j + 1] ^ row[j]
            if differs == 0 or slot[0] == 0:
                return slot
            place += 1

    cdef int grow(self) except -1:
        cdef uint64_t[:, ::1] old = self.slots
        cdef Py_ssize_t i
        self.slots = np.zeros((2 * old.shape[0], self.width + 1), np.uint64)
        with nogil:
            for i in range(old.shape[0]):
                if old[i, 0]:
                    memcpy(self.find(&old[i, 1]), &old[i, 0], 8 * (self.width + 1))
        return 0

    def number(self, const uint64_t[:, ::1] rows, int64_t[::1] out):
        """Write each row's number to `out`."""
        check_shape(rows.shape[0] == out.shape[0] and rows.shape[1] == self.width > 0)
        cdef Py_ssize_t i = 0, n = rows.shape[0]
        cdef uint64_t last
        cdef uint64_t* slot
        cdef bint in_cache
        while i < n:
            if 2 * self.size >= self.slots.shape[0]:
                self.grow()
            last = self.slots.shape[0] - 1
            in_cache = self.width == 1 and last < 2**16
            with nogil:
                while i < n and 2 * self.size < self.slots.shape[0]:
                    if in_cache:
                        i += look_up_words(&self.slots[0, 0], last, &rows[i, 0], n - 1 - i, &out[i])
                    elif i + AHEAD < n:
                        prefetch(&self.slots[mix(&rows[i + AHEAD, 0], self.width) & last, 0])
                    slot = self.find(&rows[i, 0])
                    if slot[0] == 0:
                        self.size += 1
                        slot[0] = self.size
                        memcpy(slot + 1, &rows[i, 0], 8 * self.width)
                    out[i] = slot[0] - 1
                    i += 1

    def distinct(self):
        """The rows met, in the order of their numbers."""
        slots = np.asarray(self.slots)
        slots = slots[slots[:, 0] != 0]
        rows = np.empty((self.size, self.width), np.uint64)
        rows[slots[:, 0].astype(np.intp) - 1] = slots[:, 1:]
        return rows


def count_codes(const int64_t[::1] codes, int64_t[::1] counts):
    """Add each code's rows to `counts`. Codes out of its range are dropped."""
    cdef uint64_t span = counts.shape[0]
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            if <uint64_t>codes[i] < span:
                counts[codes[i]] += 1


def claim_places(int64_t[::1] codes, int64_t[::1] cursors):
    """Overwrite each of `codes` with its cursor, which moves on; a dropped one with -1."""
    cdef uint64_t span = cursors.shape[0], code
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            code = codes[i]
            if code < span:
                codes[i] = cursors[code]
                cursors[code] += 1
            else:
                codes[i] = -1


cdef inline void move_items(
    const int64_t* places, Py_ssize_t n, const uint8_t* items, size_t size,
    uint8_t* out, uint64_t room
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if i + AHEAD < n and <uint64_t>places[i + AHEAD] < room:
            prefetch(out + places[i + AHEAD] * size)
        if <uint64_t>places[i] < room:
            memcpy(out + places[i] * size, items + i * size, size)


def scatter(const int64_t[::1] places, const uint8_t[::1] items, uint8_t[::1] out):
    """Copy items, given as bytes, to their `places` in `out`. Those out of range are dropped."""
    cdef Py_ssize_t n = places.shape[0]
    if n == 0 or out.shape[0] == 0:
        return
    cdef size_t size = items.shape[0] // n
    check_shape(size > 0)
    cdef uint64_t room = out.shape[0] // size
    with nogil:
        # Constant sizes let the compiler inline the copies.
        if size == 8:
            move_items(&places[0], n, &items[0], 8, &out[0], room)
        elif size == 4:
            move_items(&places[0], n, &items[0], 4, &out[0], room)
        else:
            move_items(&places[0], n, &items[0], size, &out[0], room)
