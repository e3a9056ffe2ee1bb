"""Cells of a trailing window: a histogram, and a pointer that walks along it.

Small values are their own bins. Larger ones are ranked first, a stretch of the
stream at a time, so their range never matters. Where the pointer has far to go, a
two-level bitmap lets it jump over empty bins; its bits are cleared only when they
are found to be stale.
"""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from .common cimport (
    CLIPPED,
    MISSING,
    Cell,
    check_shape,
    highest_bit,
    leave_unanswered,
    lowest_bit,
    spread_between,
    upper_level,
    upper_rank,
)
from .source cimport Scratch, Source, Stream

cdef enum:
    DIRECT = 4096  # values under this are their own bins

cdef enum Level:
    MEDIAN
    LOWER
    UPPER


cdef struct Walk:
    uint64_t* bins  # of each entry; read in as the values
    uint8_t* present
    uint64_t* large  # the value of each bin from DIRECT on
    int64_t* counts
    uint64_t* words  # a bit for each bin that may be in use
    uint64_t* groups  # a bit for each word
    Py_ssize_t* places
    Py_ssize_t* spare
    uint64_t absent  # the bin of missing entries, past all others
    int64_t window
    int64_t min_count
    bint many_large
    bint clipped


cdef Py_ssize_t rank_large(Walk* walk, Py_ssize_t length) noexcept nogil:
    # Sorts the places of large values by radix, gives each its bin, and counts them.
    cdef Py_ssize_t starts[256]
    cdef Py_ssize_t i, n = 0, total, distinct = 0
    cdef Py_ssize_t* places = walk.places
    cdef Py_ssize_t* spare = walk.spare
    cdef uint64_t* values = walk.bins
    cdef uint64_t varying = 0, value
    cdef int shift
    for i in range(length):
        places[n] = i
        n += values[i] >= DIRECT
    for i in range(n):
        varying |= values[places[i]] ^ values[places[0]]
    for shift in range(0, 64, 8):
        if varying >> shift & 255 == 0:
            continue
        memset(starts, 0, sizeof(starts))
        for i in range(n):
            starts[values[places[i]] >> shift & 255] += 1
        total = 0
        for i in range(256):
            starts[i], total = total, total + starts[i]
        for i in range(n):
            value = values[places[i]] >> shift & 255
            spare[starts[value]] = places[i]
            starts[value] += 1
        places, spare = spare, places
    value = 0
    for i in range(n):
        distinct += values[places[i]] != value
        value = walk.large[distinct - 1] = values[places[i]]
        values[places[i]] = DIRECT + distinct - 1
    return n


cdef inline uint64_t next_bit(const uint64_t* bits, uint64_t place, bint up) noexcept nogil:
    # The nearest set bit past `place`, which the caller knows to exist.
    cdef uint64_t index = place >> 6, word = beyond(bits[index], place, up)
    while word == 0:
        index = index + 1 if up else index - 1
        word = bits[index]
    return 64 * index + (lowest_bit(word) if up else highest_bit(word))


cdef inline uint64_t beyond(uint64_t word, uint64_t place, bint up) noexcept nogil:
    if up:
        return word & (<uint64_t>-2 << (place & 63))
    return word & ((<uint64_t>1 << (place & 63)) - 1)


cdef inline uint64_t next_bin(const Walk* walk, uint64_t bin, bint up) noexcept nogil:
    cdef uint64_t index, word
    while True:
        index = bin >> 6
        word = beyond(walk.words[index], bin, up)
        while word == 0:
            index = next_bit(walk.groups, index, up)
            word = walk.words[index]
            if word == 0:
                walk.groups[index >> 6] &= ~(<uint64_t>1 << (index & 63))
        bin = 64 * index + (lowest_bit(word) if up else highest_bit(word))
        if walk.counts[bin]:
            return bin
        walk.words[index] &= ~(<uint64_t>1 << (bin & 63))


cdef inline bint walk_stretch(
    Walk walk, Py_ssize_t lead, Py_ssize_t length, Level level, bint jumps,
    Cell* out, double* levels,
) noexcept nogil:
    # Writes a cell for each entry from `lead` on, and leaves the counts at 0.
    # Without `jumps` the pointer steps, and gives up if that takes too long.
    cdef int64_t* counts = walk.counts
    cdef int64_t below = 0, n, rank, steps = 4 * length + 64
    cdef uint64_t pointer = 0, bin
    cdef Py_ssize_t i = 0
    while i < length and steps >= 0:
        bin = walk.bins[i]
        counts[bin] += 1
        if jumps:
            walk.words[bin >> 6] |= <uint64_t>1 << (bin & 63)
            walk.groups[bin >> 12] |= <uint64_t>1 << (bin >> 6 & 63)
        below += bin < pointer
        if i >= walk.window:
            bin = walk.bins[i - walk.window]
            counts[bin] -= 1
            below -= bin < pointer
        i += 1
        if i <= lead:
            continue
        n = out.n = min(i, walk.window) - counts[walk.absent]
        if n < walk.min_count:
            leave_unanswered(out, MISSING)
            out += 1
            continue
        if level == UPPER:
            rank = upper_rank(counts[0], n)
            levels[2 * (i - 1 - lead)] = upper_level(counts[0], n)
        else:
            rank = (n + 1) >> 1 if level == MEDIAN else (n + 3) >> 2
        while below >= rank:
            pointer = next_bin(&walk, pointer, False) if jumps else pointer - 1
            below -= counts[pointer]
            steps -= not jumps
        while below + counts[pointer] < rank:
            below += counts[pointer]
            pointer = next_bin(&walk, pointer, True) if jumps else pointer + 1
            steps -= not jumps
        out.k, out.below, out.equal = pointer, below, counts[pointer]
        if jumps and pointer >= DIRECT:
            out.k = walk.large[pointer - DIRECT]
            if walk.clipped and out.k == <uint64_t>-1:
                leave_unanswered(out, CLIPPED)
        elif pointer >= DIRECT:
            steps = -1
        out += 1
    for i in range(max(i - walk.window, 0), i):
        counts[walk.bins[i]] = 0
    return steps >= 0


cdef void walk_cells(
    Walk walk, Py_ssize_t lead, Py_ssize_t length, Level level, Cell* out, double* levels
) noexcept nogil:
    if walk.many_large or level != MEDIAN or not walk_stretch(
        walk, lead, length, MEDIAN, False, out, NULL
    ):
        walk_stretch(walk, lead, length, level, True, out, levels)


cdef int load_stretch(
    Source source, const Stream* stream, int64_t start, Py_ssize_t length, Walk* walk
) noexcept nogil:
    cdef int flags = source.read(stream, start, length, walk.bins, walk.present)
    cdef uint64_t seen = 0
    cdef Py_ssize_t i
    for i in range(length):
        seen |= walk.bins[i]
    walk.many_large = seen >= DIRECT and 4 * rank_large(walk, length) > length
    if flags & MISSING or source.mask != NULL:
        for i in range(length):
            walk.bins[i] = walk.bins[i] if walk.present[i] else walk.absent
    walk.clipped = flags & CLIPPED
    return flags


cdef void walk_spreads(
    Walk walk, Py_ssize_t lead, Py_ssize_t length, Cell* lower, Cell* upper, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    walk_cells(walk, lead, length, LOWER, lower, NULL)
    walk_cells(walk, lead, length, UPPER, upper, out + 1)
    for i in range(length - lead):
        if upper[i].equal:
            out[2 * i] = spread_between(lower + i, upper + i, out[2 * i + 1])


def rolling_cells(
    Source source not None, int64_t start, int64_t stop,
    int64_t window, int64_t min_count, bint with_spreads,
):
    """Cells, and spreads if asked for, of windows start..stop; one ends at each entry."""
    cdef int64_t length = source.along.size, size = stop - start
    check_shape(0 <= start < stop <= source.size * length and source.starts == NULL)
    check_shape(window >= 1 and min_count >= 1)
    cdef Py_ssize_t room = min(size + min(window, length), length)
    cdef Py_ssize_t n_bins = DIRECT + room + 1, n_words = n_bins // 64 + 1
    cdef Py_ssize_t cleared = n_bins + n_words + n_words // 64 + 1
    cdef Scratch scratch = Scratch(8 * (cleared + 4 * room) + room)
    cdef Scratch ends = Scratch(with_spreads * 2 * size * sizeof(Cell))
    cdef uint64_t* memory = <uint64_t*>scratch.data
    cdef Walk walk = Walk(
        bins=memory + cleared, present=<uint8_t*>(memory + cleared + 4 * room),
        large=memory + cleared + room, counts=<int64_t*>memory,
        words=memory + n_bins, groups=memory + n_bins + n_words,
        places=<Py_ssize_t*>(memory + cleared + 2 * room),
        spare=<Py_ssize_t*>(memory + cleared + 3 * room),
        absent=n_bins - 1, window=window, min_count=min_count, many_large=False, clipped=False,
    )
    cells, spreads = np.empty((size, 4), np.int64), np.full((with_spreads * size, 2), NAN)
    cdef int64_t[:, ::1] out = cells
    cdef double[:, ::1] spreads_out = spreads
    cdef int64_t done = 0, first, lead, count
    cdef Stream stream
    cdef int flags = 0
    with nogil:
        memset(memory, 0, 8 * cleared)
        while done < size:
            stream = source.stream((start + done) // length)
            first = (start + done) % length
            lead, count = min(first, window - 1), min(size - done, length - first)
            flags |= load_stretch(source, &stream, first - lead, lead + count, &walk)
            walk_cells(walk, lead, lead + count, MEDIAN, <Cell*>&out[done, 0], NULL)
            if with_spreads:
                walk_spreads(
                    walk, lead, lead + count, <Cell*>ends.data, <Cell*>ends.data + size,
                    &spreads_out[done, 0],
                )
            done += count
    source.check_flags(flags)
    return cells, spreads
