# Selection and sorting by a three-way partition that never branches on a value.
# After a budget of unlucky pivots the range of values is halved instead, so no
# input takes more than 64 further passes.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .common cimport highest_bit


cdef inline uint64_t choose_pivot(const uint64_t* values, Py_ssize_t n, int budget) noexcept nogil:
    cdef uint64_t a = values[n // 4], b = values[n // 2], c = values[n - 1 - n // 4]
    cdef Py_ssize_t i
    if budget > 0:
        return max(min(a, b), min(max(a, b), c))
    for i in range(n):
        a = min(a, values[i])
        b = max(b, values[i])
    return min(a, b) + (max(a, b) - min(a, b)) // 2


cdef inline Py_ssize_t partition(
    uint64_t* values, Py_ssize_t n, uint64_t pivot, uint64_t* over, Py_ssize_t* n_over
) noexcept nogil:
    # Keeps what is under the pivot in `values`, and returns how many that is.
    cdef Py_ssize_t i, lower = 0, higher = 0
    cdef uint64_t value
    for i in range(n):
        value = values[i]
        values[lower] = value
        over[higher] = value
        lower += value < pivot
        higher += value > pivot
    n_over[0] = higher
    return lower


cdef inline void order_pair(uint64_t* values, int i, int j) noexcept nogil:
    values[i], values[j] = min(values[i], values[j]), max(values[i], values[j])


cdef inline uint64_t select_among_eight(
    const uint64_t* values, Py_ssize_t n, Py_ssize_t rank, Py_ssize_t* below, Py_ssize_t* equal
) noexcept nogil:
    # Batcher's sorting network, whose fixed loops compilers unroll into registers.
    cdef uint64_t padded[8]
    cdef Py_ssize_t under = 0, same = 0
    cdef int i
    for i in range(8):
        padded[i] = values[min(i, n - 1)] | -<uint64_t>(i >= n)
    for i in range(0, 8, 2):
        order_pair(padded, i, i + 1)
    for i in range(0, 8, 4):
        order_pair(padded, i, i + 2)
        order_pair(padded, i + 1, i + 3)
        order_pair(padded, i + 1, i + 2)
    for i in range(4):
        order_pair(padded, i, i + 4)
    for i in range(2, 4):
        order_pair(padded, i, i + 2)
    for i in range(1, 7, 2):
        order_pair(padded, i, i + 1)
    cdef uint64_t k = padded[rank - 1]
    for i in range(8):
        under += padded[i] < k
        same += padded[i] == k
    below[0] += under
    equal[0] = min(same, n - under)
    return k


cdef inline uint64_t select(
    uint64_t* values, uint64_t* spare, Py_ssize_t n, Py_ssize_t rank,
    Py_ssize_t* below, Py_ssize_t* equal
) noexcept nogil:
    # The value of a rank in 1..n. Overwrites both buffers.
    cdef int budget = 2 * highest_bit(n) + 4
    cdef Py_ssize_t lower, higher
    cdef uint64_t pivot
    below[0] = 0
    while n > 8:
        pivot = choose_pivot(values, n, budget)
        budget -= 1
        lower = partition(values, n, pivot, spare, &higher)
        if rank <= lower:
            n = lower
        elif rank <= n - higher:
            below[0] += lower
            equal[0] = n - higher - lower
            return pivot
        else:
            below[0] += n - higher
            rank -= n - higher
            n = higher
            values, spare = spare, values
    return select_among_eight(values, n, rank, below, equal)


cdef inline void sort_within(
    uint64_t* values, uint64_t* spare, Py_ssize_t n, int budget
) noexcept nogil:
    cdef Py_ssize_t i, j, lower, higher
    cdef uint64_t pivot, carried
    while n > 12:
        pivot = choose_pivot(values, n, budget)
        budget -= 1
        lower = partition(values, n, pivot, spare, &higher)
        for i in range(lower, n - higher):
            values[i] = pivot
        memcpy(values + n - higher, spare, higher * sizeof(uint64_t))
        sort_within(values + n - higher, spare, higher, budget)
        n = lower
    for i in range(1, n):
        carried = values[i]
        for j in range(i):
            values[j], carried = min(values[j], carried), max(values[j], carried)
        values[i] = carried


cdef inline void sort(uint64_t* values, uint64_t* spare, Py_ssize_t n) noexcept nogil:
    sort_within(values, spare, n, 2 * highest_bit(n | 1) + 4)
