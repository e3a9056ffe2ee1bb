"""The quasi-likelihood rate by Newton's method, from the sums of the values that are not clipped.

The unknown is s, the rate's square root. Values up to `low` are clipped at -c s, and those over
`high` at c s. The model's mean score is then a term for each end, which `table` holds as
polynomials. Tiles and tallies give the same sums, and so the same rates. A stream that does not
settle gets NaN, and is left to the solver in clipped.pxd.
"""

from libc.math cimport NAN, fabs, log1p, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from ..counting.common cimport MAX_WIDTH, Cell, cell_offset, check_shape
from ..counting.tally cimport Histogram, Tally
from ..counting.tiles cimport Tiles

cdef enum:
    N_TERMS = 14  # of a polynomial, which then holds 14 digits
    ROUNDS = 8  # of Newton's method, before a stream is left to the solver

TERMS = N_TERMS
REACH = ROUNDS / 4.  # how far s can move


# A polynomial in (s - centre) * scale.
cdef struct Term:
    double centre
    double scale
    double coefficients[N_TERMS]


cdef struct Equation:
    const Term* table  # for low = k - 1 at 2 k, and for high = k at 2 k + 1
    int size
    double c


cdef struct Search:
    double s
    double n
    int32_t low
    int32_t high


cdef Equation equation_of(const double[:, :, ::1] table, double c) except *:
    check_shape(table.shape[0] > 0 and table.shape[1] == 2 and table.shape[2] == N_TERMS + 2)
    return Equation(<const Term*>&table[0, 0, 0], table.shape[0], c)


cdef inline bint move_to(const Equation* equation, Search* search, double s) noexcept nogil:
    # Returns whether the table reaches there.
    cdef double rate = s * s, width = equation.c * s
    if not rate + width < equation.size - 1:
        return False
    search.s, search.high = s, <int32_t>(rate + width)
    search.low = <int32_t>max(rate - width + 1, 0.0) - 1
    return search.low < search.high


cdef inline bint begin(
    const Equation* equation, const Cell* cell, Search* search, double* out
) noexcept nogil:
    # Returns whether there is a search to make.
    out[0], search.n, search.low, search.high = NAN, cell.n, -1, 0
    if not cell.equal:
        return False
    cdef double offset = cell_offset(cell)
    cdef double start = cell.k + offset + 1 / 6. if cell.k else log1p(2 * offset)
    if start == 0:
        out[0] = 0
    return start > 2e-4 and move_to(equation, search, sqrt(start))


cdef inline double evaluate(const Term* term, double s, double* slope) noexcept nogil:
    # Even and odd powers apart, which halves the wait.
    cdef const double* c = &term.coefficients[0]
    cdef double x = (s - term.centre) * term.scale, y = x * x
    cdef double even = c[N_TERMS - 2], odd = c[N_TERMS - 1], even_slope = 0, odd_slope = 0
    cdef int i
    for i in range(N_TERMS - 4, -1, -2):
        even_slope, odd_slope = even_slope * y + even, odd_slope * y + odd
        even, odd = even * y + c[i], odd * y + c[i + 1]
    slope[0] += (odd + 2 * x * (even_slope + x * odd_slope)) * term.scale
    return even + x * odd


cdef inline bint step(
    const Equation* equation, Search* search, double under, double inside, double total, double* out
) noexcept nogil:
    # `total` sums the values inside. Returns whether another step is due.
    cdef double s = search.s, n = search.n, rate = s * s, slope = 0
    cdef int32_t low = search.low, high = search.high
    cdef double model = (
        evaluate(equation.table + 2 * low + 2, s, &slope)
        + evaluate(equation.table + 2 * high + 1, s, &slope)
    )
    cdef double clipped = equation.c * (n - inside - 2 * under)
    cdef double fall = total + (inside + n * slope) * rate
    cdef double change = s * ((clipped - n * model) * s + (total - inside * rate)) / fall
    cdef double most = min(0.25, s / 2)
    # With few values inside, there may be several roots.
    if not (8 * inside >= n and fall > 0 and change == change):
        return False
    if not move_to(equation, search, s + min(max(change, -most), most)):
        return False
    if fabs(change) > (2e-8 * most if search.low == low and search.high == high else 1e-14 * s):
        return True
    out[0] = search.s * search.s
    return False


cdef bint solve_tile(
    const Equation* equation, Tiles tiles, const Cell* cells, double* out
) noexcept nogil:
    cdef Search searches[MAX_WIDTH]
    cdef int32_t going[MAX_WIDTH]
    cdef int32_t zeros[MAX_WIDTH]
    cdef int32_t low[MAX_WIDTH]
    cdef int32_t high[MAX_WIDTH]
    cdef int32_t upto[MAX_WIDTH]
    cdef int32_t inside[MAX_WIDTH]
    cdef int32_t sums[MAX_WIDTH]
    cdef int32_t lane, i, left, count = 0, moved, round
    for lane in range(MAX_WIDTH):
        zeros[lane] = low[lane] = high[lane] = 0
    for lane in range(tiles.count):
        going[count] = lane
        count += begin(equation, cells + lane, searches + lane, out + lane)
    for round in range(ROUNDS):
        moved = round == 0
        for i in range(count):
            lane = going[i]
            moved |= (low[lane] ^ searches[lane].low + 1) | (high[lane] ^ searches[lane].high)
            low[lane], high[lane] = searches[lane].low + 1, searches[lane].high
        if moved and not (
            tiles.sum_between(zeros, high, upto, sums)
            and tiles.sum_between(low, high, inside, sums)
        ):
            return False
        left, count = count, 0
        for i in range(left):
            going[count] = lane = going[i]
            count += step(
                equation, searches + lane, upto[lane] - inside[lane], inside[lane],
                sums[lane] + <double>low[lane] * inside[lane], out + lane,
            )
    return True


def rates_in_tiles(
    const double[:, :, ::1] table, double c, Tiles tiles not None, const int64_t[:, ::1] cells,
    double[::1] out,
):
    """Write the rates of a walk's streams to `out`. Returns False if they do not suit tiles."""
    check_shape(out.shape[0] == cells.shape[0] == tiles.stop - tiles.start and cells.shape[1] == 4)
    cdef Equation equation = equation_of(table, c)
    cdef Py_ssize_t first
    with nogil:
        while tiles.advance():
            first = tiles.first - tiles.start
            if not solve_tile(&equation, tiles, <const Cell*>&cells[first, 0], &out[first]):
                break
    return tiles.is_finished()


cdef void solve_stream(
    const Equation* equation, const Histogram* stream, const Cell* cell, double* out
) noexcept nogil:
    cdef Search search
    cdef double under, inside, total
    cdef Py_ssize_t i
    cdef int rounds = ROUNDS if begin(equation, cell, &search, out) else 0
    while rounds:
        under = inside = total = i = 0
        while i < stream.size and stream.values[i] <= <uint64_t>search.high:
            if <int64_t>stream.values[i] <= search.low:
                under += stream.counts[i]
            else:
                inside += stream.counts[i]
                total += <double>stream.values[i] * stream.counts[i]
            i += 1
        rounds = rounds - 1 if step(equation, &search, under, inside, total, out) else 0


def rates_in_tally(
    const double[:, :, ::1] table, double c, Tally tally not None, const int64_t[:, ::1] cells,
    double[::1] out,
):
    """As `rates_in_tiles`, for the streams of a tally."""
    check_shape(out.shape[0] == cells.shape[0] == tally.size and cells.shape[1] == 4)
    cdef Equation equation = equation_of(table, c)
    cdef Histogram stream
    cdef Py_ssize_t index
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            solve_stream(&equation, &stream, <const Cell*>&cells[index, 0], &out[index])
