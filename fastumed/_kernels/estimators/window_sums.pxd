# The sums of each trailing window's values between its own two limits, in constant time.
#
# An edge holds the sums of all the values under a limit. It follows the window as that slides, and
# walks along the histogram when the limit passes a value, which is seldom in a tail.

from libc.math cimport rint, sqrt
from libc.stdint cimport int64_t, uint64_t

from ..counting.common cimport MAX_WIDTH, Outward
from ..counting.walk cimport DIRECT, Walk, enter, next_bin

cdef enum:
    LARGE = 1 << 16  # the squares of lesser values are too small to reach a sum's high bits


cdef struct Edge:
    uint64_t bin  # the first that is not counted
    uint64_t least  # the limit may lie from here
    uint64_t most  # to here, and count the same values
    int64_t n
    uint64_t total  # these two wrap around, and so are exact but for their high bits
    uint64_t squares
    double rough_squares  # which gives those bits


cdef inline uint64_t value_of(const Walk* walk, uint64_t bin) noexcept nogil:
    if bin < DIRECT:
        return bin
    return <uint64_t>-1 if bin == walk.absent else walk.large[bin - DIRECT]


cdef inline void add_to(Edge* edge, uint64_t value, int64_t count) noexcept nogil:
    cdef uint64_t total = value * <uint64_t>count
    edge.n += count
    edge.total += total
    edge.squares += total * value
    if value >= LARGE:
        edge.rough_squares += <double><int64_t>total * <double><int64_t>value


cdef inline void take_in(Edge* edge, uint64_t bin, uint64_t value) noexcept nogil:
    cdef uint64_t counted = -<uint64_t>(bin < edge.bin)
    add_to(edge, value, counted & 1)
    edge.least = max(edge.least, (value + 1) & counted)
    edge.most = min(edge.most, value | counted)


cdef inline void move_to(
    const Walk* walk, Edge* edge, uint64_t limit, int64_t present
) noexcept nogil:
    # Counts the values that are under `limit`.
    cdef uint64_t bin, value
    while limit < edge.least:
        edge.least = 0
        if edge.n:
            bin = next_bin(walk, edge.bin, False)
            value = value_of(walk, bin)
            edge.least = value + 1
            if value >= limit:
                add_to(edge, value, -walk.counts[bin])
                edge.bin, edge.most = bin, value
    while limit > edge.most:
        edge.most = <uint64_t>-1
        if edge.n < present:
            bin = edge.bin if walk.counts[edge.bin] else next_bin(walk, edge.bin, True)
            value = edge.most = value_of(walk, bin)
            if value < limit:
                add_to(edge, value, walk.counts[bin])
                edge.bin, edge.least = bin + 1, value + 1


cdef inline void put_sums(
    const Edge* under, const Edge* upto, uint64_t low, Outward* fits, int lane
) noexcept nogil:
    # Of the values between two edges, less `low`.
    cdef uint64_t n = upto.n - under.n, total = upto.total - under.total
    cdef uint64_t past = total - n * low
    cdef int64_t squares = upto.squares - under.squares - low * (total + past)
    cdef double missed
    fits.n[lane], fits.sum[lane], fits.squares[lane] = <int64_t>n, <int64_t>past, squares
    if upto.least > LARGE:
        missed = upto.rough_squares - under.rough_squares - squares
        missed -= fits.low[lane] * <double><int64_t>(total + past)
        fits.squares[lane] += rint(missed / 2.0**64) * 2.0**64


cdef inline bint sum_windows(
    Walk walk, Py_ssize_t lead, Py_ssize_t length, Outward* batches
) noexcept nogil:
    # For the open fits of the windows from `lead` on. Leaves the counts at 0, unless it returns
    # False because a limit is so high that rounding could reach a sum's 63rd bit.
    cdef double highest = 2.0**50 / sqrt(<double>walk.window) if walk.window < 1 << 28 else 0
    cdef Edge under = Edge(0, 0, <uint64_t>-1, 0, 0, 0, 0), upto = under
    cdef Outward* fits
    cdef uint64_t bin, value, low
    cdef Py_ssize_t i
    cdef int lane
    for i in range(length):
        bin = walk.bins[i]
        value = value_of(&walk, bin)
        enter(&walk, bin)
        take_in(&under, bin, value)
        take_in(&upto, bin, value)
        if i >= walk.window:
            bin = walk.bins[i - walk.window]
            value = value_of(&walk, bin)
            walk.counts[bin] -= 1
            add_to(&under, value, -<int64_t>(bin < under.bin))
            add_to(&upto, value, -<int64_t>(bin < upto.bin))
        if i < lead:
            continue
        fits, lane = batches + <size_t>(i - lead) // MAX_WIDTH, <size_t>(i - lead) % MAX_WIDTH
        if not fits.is_open[lane]:
            continue
        if not fits.high[lane] < highest:
            return False
        low = <int64_t>fits.low[lane]
        if fits.present[lane]:
            move_to(&walk, &under, low, <int64_t>fits.present[lane])
            move_to(&walk, &upto, <int64_t>fits.high[lane] + 1, <int64_t>fits.present[lane])
        put_sums(&under, &upto, low, fits, lane)
    for i in range(max(length - walk.window, 0), length):
        walk.counts[walk.bins[i]] = 0
    return True
