# The histogram of a trailing window, and a pointer that walks along it.
#
# Small values are their own bins. Larger ones are ranked first, a stretch of the stream at a time,
# so their range never matters. A two-level bitmap lets the pointer jump over empty bins; its bits
# are cleared only when they are found to be stale.

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from .common cimport (
    CLIPPED, MISSING, Cell, highest_bit, leave_unanswered, lowest_bit, lower_rank, upper_rank,
)
from .packing cimport Output, put_cell
from .source cimport Scratch, Source, Stream

cdef enum:
    DIRECT = 4096  # values under this are their own bins

cdef enum Level:
    MEDIAN
    LOWER
    UPPER


# A stretch of one stream, and the histogram of the window that moves along it.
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
    bint ordinary  # no entry is missing, and few are large
    bint clipped


cdef inline Py_ssize_t rank_large(Walk* walk, Py_ssize_t length) noexcept nogil:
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
    # The word's bits that lie strictly past `place`.
    if up:
        return word & (<uint64_t>-2 << (place & 63))
    return word & ((<uint64_t>1 << (place & 63)) - 1)


cdef inline uint64_t next_bin(const Walk* walk, uint64_t bin, bint up) noexcept nogil:
    # The nearest bin in use past `bin`. Stale bits that it meets are cleared.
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


cdef inline void enter(const Walk* walk, uint64_t bin) noexcept nogil:
    walk.counts[bin] += 1
    walk.words[bin >> 6] |= <uint64_t>1 << (bin & 63)
    walk.groups[bin >> 12] |= <uint64_t>1 << (bin >> 6 & 63)


cdef inline void walk_stretch(
    Walk walk, Py_ssize_t lead, Py_ssize_t length, Level level, Output* result
) noexcept nogil:
    # Writes a cell for each entry from `lead` on, and leaves the counts at 0.
    cdef Output out = result[0]
    cdef int64_t* counts = walk.counts
    cdef int64_t below = 0, rank
    cdef uint64_t pointer = 0, bin
    cdef Py_ssize_t i
    cdef Cell cell
    for i in range(length):
        bin = walk.bins[i]
        enter(&walk, bin)
        below += bin < pointer
        if i >= walk.window:
            bin = walk.bins[i - walk.window]
            counts[bin] -= 1
            below -= bin < pointer
        if i < lead:
            continue
        cell.n = min(i + 1, walk.window) - counts[walk.absent]
        if cell.n < walk.min_count:
            leave_unanswered(&cell, MISSING)
            put_cell(&out, &cell)
            continue
        if level == UPPER:
            rank = upper_rank(cell.n)
        else:
            rank = (cell.n + 1) >> 1 if level == MEDIAN else lower_rank(cell.n)
        while below >= rank:
            pointer = next_bin(&walk, pointer, False)
            below -= counts[pointer]
        while below + counts[pointer] < rank:
            below += counts[pointer]
            pointer = next_bin(&walk, pointer, True)
        cell.k, cell.below, cell.equal = pointer, below, counts[pointer]
        if pointer >= DIRECT:
            cell.k = walk.large[pointer - DIRECT]
            if walk.clipped and cell.k == <uint64_t>-1:
                leave_unanswered(&cell, CLIPPED)
        put_cell(&out, &cell)
    for i in range(max(length - walk.window, 0), length):
        counts[walk.bins[i]] = 0
    result[0] = out


cdef inline int load_stretch(
    Source source, const Stream* stream, int64_t start, Py_ssize_t length, Walk* walk
) noexcept nogil:
    # Gives each entry its bin, and returns the flags met.
    cdef int flags = source.read(stream, start, length, walk.bins, walk.present)
    cdef uint64_t seen = 0
    cdef Py_ssize_t i, large
    for i in range(length):
        seen |= walk.bins[i]
    large = rank_large(walk, length) if seen >= DIRECT else 0
    memset(walk.counts + DIRECT, 0, large * sizeof(int64_t))
    walk.ordinary = 4 * large <= length
    if flags & MISSING or source.mask != NULL:
        walk.ordinary = False
        for i in range(length):
            walk.bins[i] = walk.bins[i] if walk.present[i] else walk.absent
    walk.clipped = flags & CLIPPED
    return flags


cdef inline Scratch open_walk(Walk* walk, Py_ssize_t room, int64_t window, int64_t min_count):
    # For stretches of up to `room` entries. The caller keeps the memory that it returns.
    cdef Py_ssize_t n_bins = DIRECT + room + 1, n_words = n_bins // 64 + 1
    cdef Py_ssize_t cleared = n_bins + n_words + n_words // 64 + 1
    cdef Scratch scratch = Scratch(8 * (cleared + 4 * room) + room)
    cdef uint64_t* memory = <uint64_t*>scratch.data
    walk[0] = Walk(
        bins=memory + cleared, present=<uint8_t*>(memory + cleared + 4 * room),
        large=memory + cleared + room, counts=<int64_t*>memory,
        words=memory + n_bins, groups=memory + n_bins + n_words,
        places=<Py_ssize_t*>(memory + cleared + 2 * room),
        spare=<Py_ssize_t*>(memory + cleared + 3 * room),
        absent=n_bins - 1, window=window, min_count=min_count, ordinary=False, clipped=False,
    )
    # The bins of large values are cleared as they come into use.
    memset(memory, 0, 8 * DIRECT)
    memset(memory + walk.absent, 0, 8 * (cleared - walk.absent))
    return scratch
