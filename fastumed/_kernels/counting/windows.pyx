"""The median of one stream: a short one by selection, and a long one in constant memory.

A sample suggests a window of values. One pass counts what lies under the window
and in each of its bins. If the median's bin holds one value, that is the cell;
otherwise the window closes in on that bin, or moves, and the pass repeats.
"""

import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from .common cimport (
    ABSENT, CLIPPED, INVALID, MAX_COUNTED, MISSING, SATURATED,
    Ahead, apply_flags, highest_bit, prefetch,
)
from .ordering cimport select
from .source cimport Scratch, chunk_ahead

cdef enum:
    FEW_BINS = 64  # up to here, comparing vectors beats a histogram
    BURST = 16  # neighbouring values in the sample, which are read together
    MAX_PASSES = 16  # more than any data needs, unless it changes while it is read


cdef struct Window:
    uint64_t low
    uint64_t high
    int shift
    Py_ssize_t bins


cdef int select_cell(
    Source source, const Stream* stream, uint64_t* values, uint64_t* spare, Cell* cell
) noexcept nogil:
    # Both buffers are as long as the stream.
    cdef Py_ssize_t below = 0, equal = 0, n = 0, done = 0
    cdef int flags = 0
    while done < stream.length:
        n += source.read_present(stream, done, min(stream.length - done, CHUNK), values + n, &flags)
        done += CHUNK
    if n:
        cell.k = select(values, spare, n, (n + 1) // 2, &below, &equal)
    cell.below, cell.equal, cell.n = below, equal, n
    apply_flags(cell, flags & source.kept_flags)
    return flags


cdef int stream_cell(Source source, int64_t index, Work* work, Cell* cell) noexcept nogil:
    cdef Stream stream = source.stream(index)
    if stream.length <= CHUNK:
        return select_cell(source, &stream, work.values, work.spare, cell)
    cdef int flags
    long_cells(source, index, 1, work, work.slots, cell, &flags)
    return flags


cdef Window window_over(uint64_t low, uint64_t high) noexcept nogil:
    cdef int shift = highest_bit((high - low) // BINS * 2 + 1)
    return Window(low, high, shift, <Py_ssize_t>((high - low) >> shift) + 1)


cdef inline Py_ssize_t sample_bursts(const Stream* stream) noexcept nogil:
    return min(max(stream.length // 4096, 4), CHUNK // BURST)


cdef void prefetch_sample(Source source, int64_t index) noexcept nogil:
    cdef Stream stream = source.stream(index)
    cdef Py_ssize_t i, bursts = sample_bursts(&stream)
    for i in range(bursts if stream.length > CHUNK else 0):
        prefetch(source.run(&stream, i * (stream.length // bursts), stream.length).data)


cdef Window sample_window(Source source, const Stream* stream, Work* work) noexcept nogil:
    cdef Py_ssize_t bursts = sample_bursts(stream)
    cdef Py_ssize_t i, n = 0, margin, below, equal
    cdef int64_t gap = stream.length // bursts
    cdef int flags = 0
    cdef uint64_t low
    for i in range(bursts):
        n += source.read_present(stream, i * gap, min(BURST, gap), work.values + n, &flags)
    if n == 0:
        return window_over(0, BINS - 1)
    # About 2.5 standard errors of the median's rank.
    margin = min(<Py_ssize_t>(1.25 * sqrt(n)), n // 2)
    memcpy(work.copy, work.values, n * sizeof(uint64_t))
    low = select(work.copy, work.spare, n, max(n // 2 - margin, 1), &below, &equal)
    return window_over(low, select(work.values, work.spare, n, n - n // 2 + margin, &below, &equal))


cdef Py_ssize_t bin_narrowed(
    Source source, const Window* window, int32_t* values, Py_ssize_t count,
    Ahead* ahead, int64_t* slots
) noexcept nogil:
    # Returns how many values are present.
    cdef int64_t under[FEW_BINS + 1]
    cdef int64_t before = 0, present = count
    cdef int32_t low = <int32_t>window.low, bins = <int32_t>window.bins, slot
    cdef int32_t high = <int32_t>window.high
    cdef int shift = window.shift
    cdef Py_ssize_t i, kept = 0
    if source.has_gaps:
        source.simd.count_under(values, count, ABSENT, 1, ahead, &present)
    if bins <= FEW_BINS:
        source.simd.count_under(values, count, low, bins + 1, ahead, under)
        for i in range(bins + 1):
            slots[i] += under[i] - before
            before = under[i]
        slots[bins + 1] += present - before
        return present
    source.simd.count_under(values, count, low, 1, ahead, &before)
    for i in range(count):
        slot = values[i] - low
        values[kept] = slot
        kept += <uint32_t>slot <= <uint32_t>(high - low)
    for i in range(kept):
        slots[1 + (values[i] >> shift)] += 1
    slots[0] += before
    slots[bins + 1] += present - before - kept
    return present


cdef void bin_exact(
    const Window* window, uint64_t* values, Py_ssize_t count, int64_t* slots
) noexcept nogil:
    cdef uint64_t value, low = window.low, span = window.high - window.low
    cdef Py_ssize_t i, under = 0, kept = 0
    for i in range(count):
        value = values[i]
        values[kept] = value - low
        under += value < low
        kept += value - low <= span
    for i in range(kept):
        slots[1 + (values[i] >> window.shift)] += 1
    slots[0] += under
    slots[window.bins + 1] += count - under - kept


cdef int count_window(
    Source source, const Stream* stream, int64_t start, int64_t stop,
    const Window* window, Work* work, int64_t* slots
) noexcept nogil:
    # Adds part of a stream to the slots, and returns the flags met.
    cdef bint vectors = source.vectors and window.high < SATURATED
    cdef int flags = 0
    cdef Py_ssize_t present, count
    cdef Ahead ahead
    while start < stop:
        count = min(stop - start, MAX_COUNTED)
        ahead = chunk_ahead(source, stream, start, count)
        if vectors and not source.narrow(stream, start, count, work.narrowed, &ahead):
            present = bin_narrowed(source, window, work.narrowed, count, &ahead, slots)
            flags |= source.absent_flags if present < count else 0
        else:
            present = source.read_present(stream, start, count, work.values, &flags)
            bin_exact(window, work.values, present, slots)
        start += count
    return flags


cdef bint settle(Window* window, const int64_t* slots, Cell* cell) noexcept nogil:
    # Fills the cell and returns True, or chooses the next window.
    cdef Py_ssize_t slot
    cdef uint64_t low, high, reach
    cell.n = cell.below = 0
    for slot in range(window.bins + 2):
        cell.n += slots[slot]
    if cell.n == 0:
        return True
    slot = 0
    while 2 * (cell.below + slots[slot]) < cell.n:
        cell.below += slots[slot]
        slot += 1
    if slot == 0:
        low, high = 0, window.low - 1
    elif slot > window.bins:
        # Reach far, but not so far that the vectors are lost at ordinary rates.
        low = window.high + 1
        reach = max(low, <uint64_t>BINS - 1)
        high = low + min(reach * min(reach, <uint64_t>BINS), <uint64_t>-1 - low)
        if low >> 48:
            high = <uint64_t>-1
    else:
        low = window.low + (<uint64_t>(slot - 1) << window.shift)
        high = low + min((<uint64_t>1 << window.shift) - 1, window.high - low)
    if low == high:
        cell.k, cell.equal = low, slots[slot]
        return True
    window[0] = window_over(low, high)
    return False


cdef void long_cells(
    Source source, int64_t first, Py_ssize_t count, Work* work, int64_t* slots,
    Cell* cells, int* flags,
) noexcept nogil:
    # Up to ABREAST streams of one length, a chunk of each in turn. Each has its SLOTS.
    cdef Stream streams[ABREAST]
    cdef Window windows[ABREAST]
    cdef bint done[ABREAST]
    cdef Py_ssize_t i, left = count
    cdef int64_t start, stop
    cdef int _
    for i in range(count):
        streams[i], done[i], flags[i] = source.stream(first + i), False, 0
        windows[i], cells[i] = sample_window(source, &streams[i], work), Cell(0, 0, 0, 0)
    for _ in range(MAX_PASSES):
        for i in range(count):
            memset(slots + i * SLOTS, 0, (windows[i].bins + 2) * sizeof(int64_t))
        start = 0
        while start < streams[0].length:
            stop = min(start + MAX_COUNTED, streams[0].length)
            for i in range(count):
                if not done[i]:
                    flags[i] |= count_window(
                        source, &streams[i], start, stop, &windows[i], work, slots + i * SLOTS
                    )
            start = stop
        for i in range(count):
            if not done[i] and (
                flags[i] & source.refused_flags or settle(&windows[i], slots + i * SLOTS, cells + i)
            ):
                apply_flags(cells + i, flags[i] & source.kept_flags)
                done[i], left = True, left - 1
        if left == 0:
            return
    flags[0] |= INVALID


@cython.final
@cython.auto_pickle(False)
cdef class WindowSearch:
    """The passes over the huge stream at `index`, in pieces that threads can share."""

    cdef Source source
    cdef Stream stream
    cdef Window window
    cdef int passes

    def __init__(self, Source source not None, int64_t index):
        cdef Scratch scratch = Scratch(sizeof(Work))
        source.check_range(index, index + 1)
        self.source = source
        self.stream = source.stream(index)
        self.window = sample_window(source, &self.stream, <Work*>scratch.data)

    def count(self, int64_t start, int64_t stop):
        """The slots of entries start..stop, to be summed; the last two count flags."""
        cdef Scratch scratch = Scratch(sizeof(Work))
        result = np.zeros(SLOTS + 2, np.int64)
        cdef int64_t[::1] slots = result
        cdef int flags
        with nogil:
            flags = count_window(
                self.source, &self.stream, max(start, 0), min(stop, self.stream.length),
                &self.window, <Work*>scratch.data, &slots[0],
            )
        self.source.check_flags(flags)
        slots[SLOTS], slots[SLOTS + 1] = flags & MISSING, flags & CLIPPED
        return result

    def settle(self, const int64_t[::1] slots, int64_t[:, ::1] out):
        """Given the summed slots, write the cell to `out` and return True, or prepare a pass."""
        cdef int flags = (slots[SLOTS] and MISSING) | (slots[SLOTS + 1] and CLIPPED)
        self.passes += 1
        self.source.check_flags(INVALID if self.passes > MAX_PASSES else 0)
        if not settle(&self.window, &slots[0], <Cell*>&out[0, 0]):
            return False
        apply_flags(<Cell*>&out[0, 0], flags & self.source.kept_flags)
        return True
