"""Tallies: each stream's distinct values and how often they occur.

A tally's size follows the distinct values, never their range. Every layout can
give one, and whatever needs more than the median cell reads it.
"""

import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from .common cimport CLIPPED, MISSING, check_shape, lowest_bit
from .ordering cimport sort
from .source cimport CHUNK, Scratch, Source, Stream

cdef enum:
    BINS = 4096  # counters, which fit the first cache level


@cython.final
@cython.auto_pickle(False)
cdef class Tally:
    """Room for `size` streams, which a kernel fills and then never changes."""

    def __init__(self, Py_ssize_t size, Py_ssize_t capacity):
        cdef int64_t[::1] offsets, counts, totals
        cdef uint64_t[::1] values
        cdef uint8_t[::1] flags
        # One spare element each, so that an empty array has an address.
        self.arrays = offsets, values, counts, totals, flags = (
            np.zeros(size + 1, np.int64),
            np.empty(capacity + 1, np.uint64),
            np.empty(capacity + 1, np.int64),
            np.zeros(size + 1, np.int64),
            np.zeros(size + 1, np.uint8),
        )
        self.offsets, self.values, self.counts = &offsets[0], &values[0], &counts[0]
        self.totals, self.flags, self.size = &totals[0], &flags[0], size

    cdef Histogram stream(self, Py_ssize_t index) noexcept nogil:
        cdef int64_t first = self.offsets[index]
        return Histogram(
            self.values + first, self.counts + first, self.offsets[index + 1] - first,
            self.totals[index], self.flags[index],
        )

    cdef void close_stream(self, int flags) noexcept nogil:
        cdef uint64_t total = 0, seen = 0
        cdef Py_ssize_t i
        for i in range(self.offsets[self.closed], self.used):
            total += <uint64_t>self.counts[i]
            seen |= total | <uint64_t>self.counts[i]
        self.overflowed |= seen >> 62 != 0
        self.totals[self.closed], self.flags[self.closed] = total, flags
        self.closed += 1
        self.offsets[self.closed] = self.used

    cdef Tally finish(self):
        if self.overflowed:
            raise ValueError("a stream's frequencies must total less than 2**62")
        return self

    @property
    def entries(self):
        """The values and their counts, one stream after another."""
        return self.arrays[1][:self.used], self.arrays[2][:self.used]

    @property
    def sizes(self):
        """The number of values in each stream."""
        return self.arrays[3][:self.size]

    @property
    def missing(self):
        """Which streams met a missing value that propagates."""
        return self.arrays[4][:self.size] & MISSING != 0

    @property
    def clipped(self):
        """Which streams met a float of 2**64 or more."""
        return self.arrays[4][:self.size] & CLIPPED != 0

    def take(self, const int64_t[::1] indices, bint keep_missing=True):
        """The streams at `indices`; an index of -1 gives an empty stream."""
        cdef Py_ssize_t i, j, capacity = 0
        cdef int kept = CLIPPED | (MISSING if keep_missing else 0)
        cdef Histogram stream
        for i in range(indices.shape[0]):
            check_shape(-1 <= indices[i] < self.size)
            capacity += self.stream(indices[i]).size if indices[i] >= 0 else 0
        cdef Tally out = Tally(indices.shape[0], capacity)
        with nogil:
            for i in range(indices.shape[0]):
                stream.size = stream.flags = 0
                if indices[i] >= 0:
                    stream = self.stream(indices[i])
                for j in range(stream.size):
                    append(out, stream.values[j], stream.counts[j])
                out.close_stream(stream.flags & kept)
        return out

    def mark_short_as_missing(self, int64_t least):
        """Marks, in place, the streams with fewer values as having met a missing one."""
        self.arrays[4][:self.size][self.arrays[3][:self.size] < least] |= MISSING
        return self

    def merge(self, Tally other not None):
        """The tally of both sets of values, stream by stream."""
        check_shape(self.size == other.size)
        cdef Tally out = Tally(self.size, self.used + other.used)
        cdef Histogram a, b
        cdef Py_ssize_t index, i, j
        cdef uint64_t value
        cdef bint from_a, from_b
        with nogil:
            for index in range(self.size):
                a, b = self.stream(index), other.stream(index)
                i = j = 0
                while i < a.size and j < b.size:
                    value = min(a.values[i], b.values[j])
                    from_a, from_b = a.values[i] == value, b.values[j] == value
                    append(out, value, from_a * a.counts[i] + from_b * b.counts[j])
                    i += from_a
                    j += from_b
                for i in range(i, a.size):
                    append(out, a.values[i], a.counts[i])
                for j in range(j, b.size):
                    append(out, b.values[j], b.counts[j])
                out.close_stream(a.flags | b.flags)
        return out.finish()


cdef struct Bins:
    uint32_t counts[BINS]
    uint64_t used[64]  # a bit for each bin
    uint64_t chunk[CHUNK]


cdef Py_ssize_t append_runs(
    Tally out, const uint64_t* values, Py_ssize_t i, Py_ssize_t n, uint64_t upto
) noexcept nogil:
    while i < n and values[i] <= upto:
        append(out, values[i], 1)
        i += 1
    return i


cdef int count_stream(
    Source source, const Stream* stream, int64_t start, int64_t stop,
    Bins* bins, uint64_t* others, uint64_t* spare, Tally out
) noexcept nogil:
    # A counting sort in a window around the first values; the others are sorted.
    cdef Py_ssize_t i, count, n_others = 0, used
    cdef uint64_t base = 0, place, word, words = 0, a, b, c
    cdef int flags = 0, high
    while start < stop:
        count = source.read_present(stream, start, min(stop - start, CHUNK), bins.chunk, &flags)
        start += CHUNK
        if words == 0 and n_others == 0 and count:
            a, b, c = bins.chunk[0], bins.chunk[count // 2], bins.chunk[count - 1]
            base = max(min(a, b), min(max(a, b), c))
            base -= min(base, <uint64_t>(BINS // 2))
            base = min(base, <uint64_t>-1 - BINS)
        for i in range(count):
            place = bins.chunk[i] - base
            if place < BINS:
                bins.counts[place] += 1
                bins.used[place >> 6] |= <uint64_t>1 << (place & 63)
                words |= <uint64_t>1 << (place >> 6)
            else:
                others[n_others] = bins.chunk[i]
                n_others += 1
    sort(others, spare, n_others)
    i = append_runs(out, others, 0, n_others, base)
    used = out.used
    while words:
        high = lowest_bit(words)
        words &= words - 1
        word, bins.used[high] = bins.used[high], 0
        while word:
            place = 64 * high + lowest_bit(word)
            word &= word - 1
            out.values[used], out.counts[used] = base + place, bins.counts[place]
            bins.counts[place] = 0
            used += 1
    out.used = used
    append_runs(out, others, i, n_others, <uint64_t>-1)
    return flags


def count_values(Source source not None, int64_t start, int64_t stop, int64_t first, int64_t last):
    """The tally of entries first..last of streams start..stop."""
    source.check_range(start, stop)
    check_shape(0 <= first <= last and last - first < <int64_t>1 << 31)
    cdef int64_t index, length, longest = 0, capacity = 0
    for index in range(start, stop):
        length = max(min(source.stream(index).length, last) - first, 0)
        longest = max(longest, length)
        capacity += length
    cdef Tally out = Tally(stop - start, capacity)
    cdef Scratch scratch = Scratch(sizeof(Bins) + 2 * longest * sizeof(uint64_t))
    cdef Bins* bins = <Bins*>scratch.data
    cdef uint64_t* others = <uint64_t*>(bins + 1)
    cdef Stream stream
    cdef int flags = 0, found
    with nogil:
        memset(bins, 0, sizeof(bins.counts) + sizeof(bins.used))
        for index in range(start, stop):
            stream = source.stream(index)
            found = count_stream(
                source, &stream, first, min(stream.length, last),
                bins, others, others + longest, out,
            )
            out.close_stream(found & source.kept_flags)
            flags |= found
    source.check_flags(flags)
    return out


def read_frequencies(
    Source source not None, int64_t start, int64_t stop,
    const uint64_t[::1] values, const int64_t[::1] order,
):
    """The tally of streams start..stop, as frequencies of `values`, which `order` sorts."""
    source.check_range(start, stop)
    cdef Py_ssize_t i, j, width = values.shape[0]
    check_shape(source.starts == NULL and source.along.size == width == order.shape[0])
    for i in range(width):
        check_shape(0 <= order[i] < width)
    cdef Tally out = Tally(stop - start, (stop - start) * width)
    cdef Scratch scratch = Scratch(9 * width)
    cdef uint64_t* row = <uint64_t*>scratch.data
    cdef uint8_t* present = <uint8_t*>(row + width)
    cdef int64_t index
    cdef int flags = 0, found
    cdef Stream stream
    with nogil:
        for index in range(start, stop):
            stream = source.stream(index)
            found = source.read(&stream, 0, width, row, present)
            for i in range(width):
                j = order[i]
                append(out, values[j], row[j] if present[j] else 0)
            out.close_stream(found & source.kept_flags)
            flags |= found
    source.check_flags(flags)
    return out.finish()
