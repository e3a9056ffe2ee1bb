"""Where each number first appears. NumPy's indexing would hold the GIL."""

import numpy as np

from libc.stdint cimport int64_t


def first_places(const int64_t[::1] numbers, Py_ssize_t size):
    """Return where 0 to size - 1 first appear in `numbers`, which meets them in that order."""
    result = np.zeros(size, np.int64)
    cdef int64_t[::1] places = result
    cdef Py_ssize_t i, found = 0
    with nogil:
        for i in range(numbers.shape[0]):
            if numbers[i] == found < size:
                places[found] = i
                found += 1
    return result
