"""The median cells of trailing windows. walk.pxd has the general way, and `slide` a quicker one."""

from libc.stdint cimport int64_t, uint64_t

from .common cimport check_shape
from .packing cimport Output, all_fitted, open_output
from .source cimport Source, Stream
from .walk cimport DIRECT, MEDIAN, Walk, load_stretch, open_walk, walk_stretch


cdef bint slide(const Walk* walk, Py_ssize_t length, Output* out) noexcept nogil:
    # The usual case: packed medians of full windows, by steps of one bin. Returns False,
    # with nothing written that counts, if a median is large or the steps are many.
    cdef int64_t* counts = walk.counts
    cdef const uint64_t* bins = walk.bins
    cdef uint64_t* words = out.words
    cdef int64_t n = walk.window, steps = 4 * length + 64
    cdef uint64_t k = min(bins[0], <uint64_t>DIRECT - 1), half = (n - 1) >> 1
    cdef uint64_t below = 0, equal, down
    # `frame` is the packed cell's k and n, which seldom change.
    cdef uint64_t unit = out.unit, frame = k * unit * unit * unit + n, new, old
    cdef Py_ssize_t i
    out.values |= k
    for i in range(n):
        counts[bins[i]] += 1
        below += bins[i] < k
    i = n
    while True:
        equal = counts[k]
        if half - below >= equal:  # unsigned, so also if `below` is too large
            # The direction is a coin toss, and so takes no branch.
            down = -<uint64_t>(below > half)
            k += down | 1
            steps -= 1
            if k == DIRECT or steps < 0:
                break
            below += (equal & ~down) - (counts[k] & down)
            frame = k * unit * unit * unit + n
            out.values |= k
            continue
        words[i - n] = frame + (below * unit + equal) * unit
        if i == length:
            break
        new, old = bins[i], bins[i - n]
        counts[new] += 1
        counts[old] -= 1
        below += new < k
        below -= old < k
        i += 1
    for i in range(i - n, i):
        counts[bins[i]] = 0
    if k == DIRECT or steps < 0:
        return False
    out.words += length - n + 1
    out.totals |= n
    return True


cdef void walk_medians(Walk walk, Py_ssize_t lead, Py_ssize_t length, Output* out) noexcept nogil:
    cdef Py_ssize_t filling = walk.window - 1
    if walk.ordinary and out.words != NULL and walk.min_count <= walk.window < length // 2:
        if lead < filling:
            walk_stretch(walk, lead, filling, MEDIAN, out)
            lead = filling
        if slide(&walk, length, out):
            return
    walk_stretch(walk, lead, length, MEDIAN, out)


def rolling_cells(
    Source source not None, int64_t start, int64_t stop,
    int64_t window, int64_t min_count, cells, int bits=0,
):
    """Write `cells` for windows start..stop, of which one ends at each entry.

    They are packed if given `bits`; returns whether they fitted.
    """
    cdef Output out
    cdef Walk walk
    cdef int64_t length = source.along.size, size = stop - start
    check_shape(0 <= start < stop <= source.size * length and source.starts == NULL)
    check_shape(window >= 1 and min_count >= 1)
    open_output(&out, cells, size, bits)
    _memory = open_walk(&walk, min(size + min(window, length), length), window, min_count)
    cdef int64_t done = 0, first, lead, count
    cdef Stream stream
    cdef int flags = 0
    with nogil:
        while done < size:
            stream = source.stream((start + done) // length)
            first = (start + done) % length
            lead, count = min(first, window - 1), min(size - done, length - first)
            flags |= load_stretch(source, &stream, first - lead, lead + count, &walk)
            walk_medians(walk, lead, lead + count, &out)
            done += count
    source.check_flags(flags)
    return all_fitted(&out)
