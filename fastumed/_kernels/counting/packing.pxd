# A cell in one word: n, equal and below take `bits` bits each, and k the rest.

from libc.stdint cimport int64_t, uint64_t

from .common cimport Cell, check_shape


# Where a kernel writes its next cell: in full, or packed if `cells` is NULL.
cdef struct Output:
    Cell* cells
    uint64_t* words
    int bits
    uint64_t unit  # 2**bits; on Intel CPUs a product costs less than a shift
    uint64_t values  # the bits seen in any k
    uint64_t totals  # and in any other field


cdef inline uint64_t packed(
    uint64_t k, uint64_t below, uint64_t equal, uint64_t n, int bits
) noexcept nogil:
    return ((k << bits | below) << bits | equal) << bits | n


cdef inline Cell unpacked(uint64_t word, int bits) noexcept nogil:
    cdef uint64_t field = (<uint64_t>1 << bits) - 1
    return Cell(word >> 3 * bits, word >> 2 * bits & field, word >> bits & field, word & field)


cdef inline int check_bits(int bits) except -1:
    return check_shape(0 < bits <= 21)


cdef inline Output cell_output(Cell* cells) noexcept nogil:
    return Output(cells, NULL, 0, 1, 0, 0)


cdef inline int open_output(Output* out, array, int64_t size, int bits) except -1:
    # `array` has rows of cells if `bits` is 0, and otherwise words. The caller keeps it.
    cdef int64_t[:, ::1] cells
    cdef uint64_t[::1] words
    out[0] = cell_output(NULL)
    if bits:
        check_bits(bits)
        words = array
        check_shape(words.shape[0] == size)
        out.words = &words[0] if size else NULL
        out.bits, out.unit = bits, <uint64_t>1 << bits
    else:
        cells = array
        check_shape(cells.shape[0] == size and cells.shape[1] == 4)
        out.cells = <Cell*>&cells[0, 0] if size else NULL
    return 0


cdef inline void put_cell(Output* out, const Cell* cell) noexcept nogil:
    out.values |= cell.k
    out.totals |= cell.n | cell.below
    if out.cells != NULL:
        out.cells[0] = cell[0]
        out.cells += 1
    else:
        out.words[0] = packed(cell.k, cell.below, cell.equal, cell.n, out.bits)
        out.words += 1


cdef inline bint all_fitted(const Output* out) noexcept nogil:
    if out.bits == 0:  # nothing was packed
        return True
    return out.values >> (64 - 3 * out.bits) == 0 and out.totals >> out.bits == 0
