"""Numbering rows by key, and moving values so that each group's lie together."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from .common cimport check_shape, lowest_bit, prefetch

cdef enum:
    LEAD = 24  # rows between asking for a cache line and using it


cdef inline uint64_t mix(const uint64_t* row, Py_ssize_t width) noexcept nogil:
    # A hash. Each odd multiplier carries low bits upwards, and each shift brings them back.
    cdef uint64_t state = 0
    cdef Py_ssize_t j
    for j in range(width):
        state = (state ^ row[j]) * 0x9E3779B97F4A7C15ULL
        state = (state ^ state >> 32) * 0xD6E8FEB86659FD93ULL
        state ^= state >> 32
    return state


cdef uint64_t[:, ::1] free_slots(Py_ssize_t size, Py_ssize_t width):
    # np.zeros would clear them under the GIL.
    cdef uint64_t[:, ::1] slots = np.empty((size, width + 1), np.uint64)
    with nogil:
        memset(&slots[0, 0], 0, 8 * size * (width + 1))
    return slots


@cython.final
@cython.auto_pickle(False)
cdef class Numbering:
    """Numbers distinct rows of `width` words as they first appear. For one thread."""

    # A slot is a row's number plus one, then the row; 0 marks it free.
    cdef uint64_t[:, ::1] slots
    cdef Py_ssize_t width
    cdef readonly Py_ssize_t size

    def __init__(self, Py_ssize_t width, expected=127):
        self.width = width
        self.slots = free_slots(2 << int(expected).bit_length(), width)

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
        self.slots = free_slots(2 * old.shape[0], self.width)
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
        while i < n:
            if 2 * self.size >= self.slots.shape[0]:
                self.grow()
            last = self.slots.shape[0] - 1
            with nogil:
                while i < n and 2 * self.size < self.slots.shape[0]:
                    if i + LEAD < n:
                        prefetch(&self.slots[mix(&rows[i + LEAD, 0], self.width) & last, 0])
                    slot = self.find(&rows[i, 0])
                    if slot[0] == 0:
                        self.size += 1
                        slot[0] = self.size
                        memcpy(slot + 1, &rows[i, 0], 8 * self.width)
                    out[i] = slot[0] - 1
                    i += 1


def count_codes(const int64_t[::1] codes, int64_t[::1] counts, int shift=0):
    """Count each code, without its last `shift` bits. Those out of range are dropped."""
    check_shape(0 <= shift < 48)
    cdef uint64_t span = counts.shape[0], code
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            code = <uint64_t>codes[i] >> shift
            if code < span:
                counts[code] += 1


def claim_places(int64_t[::1] codes, int64_t[::1] cursors, int shift=0):
    """Overwrite each code with its cursor, which moves on, and a dropped one with -1."""
    check_shape(0 <= shift < 48)
    cdef uint64_t span = cursors.shape[0], code
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            code = <uint64_t>codes[i] >> shift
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
        if i + LEAD < n and <uint64_t>places[i + LEAD] < room:
            prefetch(out + places[i + LEAD] * size)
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


ctypedef fused Total:
    int64_t
    double


cdef int compare_periods(const void* first, const void* second) noexcept nogil:
    return (<const int32_t*>first)[0] - (<const int32_t*>second)[0]


cdef Py_ssize_t add_up_group(
    int32_t* periods, Total* totals, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t kept,
    Total* sums, uint64_t* marks,
) noexcept nogil:
    # Writes a group's periods and their sums from `kept` on, and returns where they end. `sums`
    # and `marks` have an entry and a bit for each period, and are left as zeros.
    cdef Py_ssize_t i, word, end = kept, lowest = periods[first], highest = lowest
    cdef int32_t period
    for i in range(first, stop):
        period = periods[i]
        sums[period] += totals[i]
        periods[end] = period
        end += 1 - (marks[period >> 6] >> (period & 63) & 1)
        marks[period >> 6] |= 1ULL << (period & 63)
        lowest, highest = min(lowest, period), max(highest, period)
    if (highest - lowest) >> 6 > 16 * (end - kept):  # so few that sorting beats reading the marks
        qsort(periods + kept, end - kept, sizeof(int32_t), compare_periods)
    else:
        i = kept
        for word in range(lowest >> 6, (highest >> 6) + 1):
            while marks[word]:
                periods[i] = <int32_t>(64 * word + lowest_bit(marks[word]))
                marks[word] &= marks[word] - 1
                i += 1
    for i in range(kept, end):
        period = periods[i]
        totals[i], sums[period], marks[period >> 6] = sums[period], 0, 0
    return end


def add_up_periods(
    int32_t[::1] periods, Total[::1] totals, int64_t[::1] ends, Py_ssize_t n_periods
):
    """Leave each group with one total for each of its periods, in order. Returns how many in all.

    The groups lie end to end, and none is empty. All three arrays are overwritten.
    """
    cdef Py_ssize_t group, first = 0, stop, kept = 0
    check_shape(periods.shape[0] == totals.shape[0] and np.all(np.diff(ends, prepend=0) > 0))
    check_shape(np.max(ends, initial=0) <= periods.shape[0])
    check_shape(np.min(periods, initial=0) >= 0 and np.max(periods, initial=-1) < n_periods)
    cdef Total[::1] sums = np.zeros(n_periods + 1, np.asarray(totals).dtype)
    cdef uint64_t[::1] marks = np.zeros(n_periods // 64 + 1, np.uint64)
    with nogil:
        for group in range(ends.shape[0]):
            stop = ends[group]
            kept = add_up_group(&periods[0], &totals[0], first, stop, kept, &sums[0], &marks[0])
            ends[group], first = kept, stop
    return kept
