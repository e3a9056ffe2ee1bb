"""The fast inverse of g: polynomials fitted to the solver and checked against it, a series
for large Poisson cells, and a memo of the cells already met."""

import numpy as np

cimport cython
from libc.math cimport M_PI, NAN, cos, fabs
from libc.stdint cimport int64_t, uint64_t

from ..counting.common cimport Cell, cell_offset, check_shape
from ..counting.packing cimport check_bits, unpacked
from .families.poisson cimport poisson_expansion
from .mass cimport Model
from .models cimport model_named
from .solver cimport solve

cdef enum:
    TABLED = 256  # cells under this have polynomials
    TERMS = 8  # of a polynomial, as `polynomial` spells them out
    MAX_PIECES = 64  # a cell that needs more is left to the solver
    AT_ONCE = 128  # cells, whose scratch stays in the first cache level
    MEMO_BITS = 14  # so the memo takes 256 KB, and stays in the second
    MEMO_SLOTS = 1 << MEMO_BITS

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL  # 2**64 over the golden ratio

TABLE_LIMIT = TABLED


# A cell's pieces: offset * scale + shift runs from 0 to their number.
cdef struct Pieces:
    double scale
    double shift
    double past_start  # k less the support's least value
    double end  # their number, or -1 for none
    int first


cdef inline double polynomial(const double* c, double x) noexcept nogil:
    cdef double square = x * x
    return ((c[0] + c[1] * x) + (c[2] + c[3] * x) * square) + (
        (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    ) * (square * square)


cdef struct Entry:
    uint64_t key  # a packed cell's complement, which is never 0
    double value


@cython.final
@cython.auto_pickle(False)
cdef class Memo:
    """The estimates of the cells that one thread has met in one fit.

    Without it, the benchmark of 4,000,000 streams of 8 takes 1.6 times as long.
    """

    cdef Entry entries[MEMO_SLOTS]
    cdef int64_t lookups
    cdef int64_t misses


@cython.final
@cython.auto_pickle(False)
cdef class Inverse:
    """Polynomials for the cells under `limit`. It never changes once made.

    They give theta over umed's distance from the start of the support, which
    keeps relative precision. A cell's pieces do not depend on `limit`.
    """

    cdef const Model* model
    cdef double parameter
    cdef bint expands
    cdef Pieces cells[TABLED]
    cdef double[:, ::1] coefficients
    cdef readonly int limit

    def __init__(self, str name, double parameter, int limit):
        cdef int k, used = 0
        check_shape(0 < limit <= TABLED)
        self.model = model_named(name)
        self.parameter, self.limit, self.expands = parameter, limit, name == "poisson"
        self.coefficients = np.empty((limit * (MAX_PIECES + 1), TERMS))
        with nogil:
            for k in range(limit):
                used += self.fit_cell(k, used)
        self.coefficients = np.array(self.coefficients[:used + 1])

    cdef int fit_cell(self, int k, int first) noexcept nogil:
        # Returns how many pieces it took; 0 leaves the cell to the solver.
        cdef Pieces* cell = &self.cells[k]
        cdef int piece, count = 1
        cell.first, cell.past_start = first, k - self.model.lowest
        if cell.past_start < 0 or (self.model.bounded and k >= self.parameter):
            count = MAX_PIECES + 1
        while count <= MAX_PIECES:
            cell.scale = count if cell.past_start else 2 * count
            cell.shift = count / 2. if cell.past_start else 0
            cell.end = count
            for piece in range(count):
                if not self.fit_piece(k, piece):
                    break
            else:
                # One more, for the point at the very end.
                for piece in range(TERMS):
                    self.coefficients[first + count, piece] = 0
                self.coefficients[first + count, 0] = self.ratio(k, count)
                return count + 1
            count *= 2
        cell.end = -1
        return 0

    cdef double ratio(self, int k, double place) noexcept nogil:
        cdef double offset = (place - self.cells[k].shift) / self.cells[k].scale
        cdef int steps
        return solve(self.model, k, offset, self.parameter, &steps) / (
            self.cells[k].past_start + offset
        )

    cdef bint fit_piece(self, int k, int piece) noexcept nogil:
        # Interpolates at Chebyshev nodes, and checks where the error peaks.
        cdef double* c = &self.coefficients[self.cells[k].first + piece, 0]
        cdef double nodes[TERMS]
        cdef double x
        cdef int i, j
        for i in range(TERMS):
            nodes[i] = cos(M_PI * (i + 0.5) / TERMS) / 2
            c[i] = self.ratio(k, piece + 0.5 + nodes[i])
        for j in range(1, TERMS):
            for i in range(TERMS - 1, j - 1, -1):
                c[i] = (c[i] - c[i - 1]) / (nodes[i] - nodes[i - j])
        for j in range(TERMS - 2, -1, -1):
            for i in range(j, TERMS - 1):
                c[i] -= nodes[j] * c[i + 1]
        for i in range(-1, 2):
            x = 0.4999 * i
            if not fabs(polynomial(c, x) / self.ratio(k, piece + 0.5 + x) - 1) < 3e-14:
                return False
        return True

    def invert(self, const int64_t[:, ::1] cells, double[::1] out):
        """Write the cells' estimates to `out`: NaN where there is no polynomial or no answer.

        Returns how many are NaN, and the limit that would serve these cells.
        """
        check_shape(cells.shape[0] == out.shape[0] and cells.shape[1] == 4)
        cdef Py_ssize_t start = 0, left = 0, size = out.shape[0]
        cdef uint64_t needed = self.limit
        with nogil:
            while start < size:
                left += self.invert_batch(
                    <const Cell*>&cells[start, 0], min(size - start, AT_ONCE), &out[start], &needed
                )
                start += AT_ONCE
        return left, needed

    def invert_packed(self, const uint64_t[::1] words, int bits, double[::1] out, Memo memo):
        """As `invert`, for packed cells. The memo is used while most cells are found in it."""
        check_shape(words.shape[0] == out.shape[0])
        check_bits(bits)
        cdef Py_ssize_t start = 0, left = 0, size = out.shape[0], i, count
        cdef uint64_t needed = self.limit
        cdef Cell cells[AT_ONCE]
        with nogil:
            if size and memo is not None and memo.misses < MEMO_SLOTS + memo.lookups // 6:
                left, start = self.recall(&words[0], bits, size, &out[0], &needed, memo), size
            while start < size:
                count = min(size - start, AT_ONCE)
                for i in range(count):
                    cells[i] = unpacked(words[start + i], bits)
                left += self.invert_batch(cells, count, &out[start], &needed)
                start += count
        return left, needed

    cdef Py_ssize_t recall(
        self, const uint64_t* words, int bits, Py_ssize_t size, double* out,
        uint64_t* needed, Memo memo,
    ) noexcept nogil:
        # A step in `below` moves the slot by the golden ratio, and one in `equal` to the next
        # slot. So like cells rarely collide, and they share cache lines.
        cdef uint64_t scatter = GOLDEN >> 2 * bits | GOLDEN << (64 - 2 * bits)
        cdef uint64_t line_up = (<uint64_t>1 << (64 - MEMO_BITS - bits)) - scatter
        cdef uint64_t equal_field = ((<uint64_t>1 << bits) - 1) << bits, word
        cdef Entry* entries = &memo.entries[0]
        cdef Entry* entry
        cdef Py_ssize_t i, left = 0
        cdef Cell cell
        memo.lookups += size
        for i in range(size):
            word = words[i]
            entry = entries + (word * scatter + (word & equal_field) * line_up >> 64 - MEMO_BITS)
            if entry.key == ~word:
                out[i] = entry.value
                continue
            memo.misses += 1
            cell = unpacked(word, bits)
            if self.invert_batch(&cell, 1, out + i, needed):
                left += 1
            else:
                entry[0] = Entry(~word, out[i])
        return left

    cdef int invert_batch(
        self, const Cell* cells, int count, double* out, uint64_t* needed
    ) noexcept nogil:
        # Three short loops overlap their iterations far better than one long one.
        cdef double offsets[AT_ONCE]
        cdef double places[AT_ONCE]
        cdef const double* terms[AT_ONCE]
        cdef const double* coefficients = &self.coefficients[0, 0]
        cdef const Pieces* pieces
        cdef uint64_t limit = self.limit, k
        cdef double place
        cdef int i, piece, left = 0
        for i in range(count):
            offsets[i] = cell_offset(&cells[i])
        for i in range(count):
            k = cells[i].k
            terms[i] = NULL
            if k < limit:
                pieces = &self.cells[k]
                place = offsets[i] * pieces.scale + pieces.shift
                # An unanswered cell has no finite offset, and so fails this too.
                if 0 <= place <= pieces.end:
                    piece = <int>place
                    terms[i] = coefficients + (pieces.first + piece) * TERMS
                    places[i] = place - piece - 0.5
                    offsets[i] += pieces.past_start
        for i in range(count):
            k = cells[i].k
            if terms[i] != NULL:
                out[i] = offsets[i] * polynomial(terms[i], places[i])
            elif k >= TABLED and self.expands:
                out[i] = poisson_expansion(k, offsets[i])
            else:
                out[i] = NAN
                left += 1
                needed[0] = max(needed[0], k + 1 if k < TABLED else 0)
        return left
