"""The outward fit of streams without exposure: from tiles, from a tally, or in trailing windows.

Each has its own way to sum the values between two limits. The sums are of integers, so all three
give the same bits while a stream's sum of squares is under 2**53.

`cells` takes the median cells. `arrays` are the means, the dispersions, the numbers of values kept
and the degrees of freedom. A dispersion that starts as NaN is estimated, and any other is given.
`z` is the normal quantile at which values are admitted.
"""

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint64_t

from ..counting.common cimport (
    CLIPPED, MAX_WIDTH, MISSING, SATURATED, SOME_SATURATED, Cell, Lanes, Outward, Simd, Tile,
    check_shape, leave_unanswered, lower_rank, upper_rank,
)
from ..counting.packing cimport Output, cell_output
from ..counting.source cimport Scratch, Source, Stream, current_simd
from ..counting.tally cimport Histogram, Tally, find_rank
from ..counting.tiles cimport Tiles, lane_cell
from ..counting.walk cimport LOWER, MEDIAN, UPPER, Walk, load_stretch, open_walk, walk_stretch
from .outward_results cimport Results, put_fits, set_lane
from .window_sums cimport sum_windows

# Up to so many values, a sort costs less than three searches. Without it, the benchmark of means
# and dispersions for streams of 8 takes 1.3 times as long.
cdef enum:
    LONGEST_SORTED = 64


cdef int open_results(Results* out, int64_t[:, ::1] cells, arrays, Py_ssize_t size) except -1:
    # The caller keeps the arrays.
    cdef double[::1] mean, dispersion, kept, dof
    mean, dispersion, kept, dof = arrays
    check_shape(cells.shape[0] == size > 0 and cells.shape[1] == 4)
    check_shape(all([len(array) == size for array in arrays]))
    out[0] = Results(<Cell*>&cells[0, 0], &mean[0], &dispersion[0], &kept[0], &dof[0])
    return 0


cdef bint find_quantiles(
    const Simd* simd, Tile* tile, Lanes* median, Lanes* lower, Lanes* upper
) noexcept nogil:
    # Writes the median's cell, and the core's ends to `k`. False if an end is saturated.
    cdef int32_t lower_ranks[MAX_WIDTH]
    cdef int32_t upper_ranks[MAX_WIDTH]
    cdef int32_t lane, n, highest = 0
    if tile.length <= LONGEST_SORTED:
        simd.sort_tile(tile, median)
        for lane in range(simd.width):
            n = median.n[lane]
            lower.k[lane] = tile.words[(lower_rank(n) - 1) * tile.pitch + lane] if n else 0
            upper.k[lane] = tile.words[(upper_rank(n) - 1) * tile.pitch + lane] if n else 0
            highest = max(highest, upper.k[lane])
        return highest < SATURATED
    simd.tile_cells(tile, NULL, median)
    for lane in range(simd.width):
        n = median.n[lane]
        lower_ranks[lane], upper_ranks[lane] = lower_rank(n), upper_rank(n)
    simd.tile_cells(tile, lower_ranks, lower)
    return simd.tile_cells(tile, upper_ranks, upper) != SOME_SATURATED


def outward_tiles(Tiles tiles not None, int64_t fewest, double z, cells, arrays):
    """Fit tiles of streams. Return False, with the results unfinished, if they do not suit that.

    A stream of under `fewest` values gets no answer. The tiles are left in any order.
    """
    cdef Source source = tiles.source
    cdef const Simd* simd = source.simd
    cdef Results out
    open_results(&out, cells, arrays, tiles.stop - tiles.start)
    cdef Outward fits
    cdef Lanes median, lower, upper
    cdef Cell nothing = Cell(0, 0, 0, 0)
    cdef Py_ssize_t first
    cdef int lane, flags = 0
    cdef bint is_first, is_summed
    with nogil:
        while tiles.advance():
            if not find_quantiles(simd, &tiles.tile, &median, &lower, &upper):
                break
            first = tiles.first - tiles.start
            for lane in range(tiles.count):
                flags |= lane_cell(
                    source, &median, lane, tiles.first + lane, out.cells + first + lane
                )
                if median.n[lane] < fewest and fewest > 1:
                    leave_unanswered(out.cells + first + lane, MISSING)
                set_lane(
                    &fits, lane, out.cells + first + lane, lower.k[lane], upper.k[lane],
                    out.dispersion[first + lane],
                )
            for lane in range(tiles.count, simd.width):
                set_lane(&fits, lane, &nothing, 0, 0, 0)
            simd.open_cores(&fits, simd.width)
            is_first, is_summed = True, simd.sum_outward(&tiles.tile, &fits)
            while is_summed and simd.widen(&fits, simd.width, z, is_first):
                is_first, is_summed = False, simd.sum_outward(&tiles.tile, &fits)
            if not is_summed:
                break
            put_fits(&fits, tiles.count, &out, first)
    source.check_flags(flags)
    return tiles.is_finished()


cdef void sum_histogram(const Histogram* stream, Outward* fits, int lane) noexcept nogil:
    cdef double low = fits.low[lane], high = fits.high[lane], n = 0, total = 0, squares = 0, past
    cdef Py_ssize_t i
    for i in range(stream.size):
        past = <double>stream.values[i]
        if past > high:
            break
        if past >= low:
            past -= low
            n, total = n + stream.counts[i], total + stream.counts[i] * past
            squares += stream.counts[i] * past * past
    fits.n[lane], fits.sum[lane], fits.squares[lane] = n, total, squares


def outward_tally(Tally tally not None, double z, cells, arrays):
    """Fit the streams of a tally, which may hold any counts."""
    cdef const Simd* simd = current_simd()
    cdef Results out
    open_results(&out, cells, arrays, tally.size)
    cdef Outward fits
    cdef Histogram streams[MAX_WIDTH]
    cdef Cell lower = Cell(0, 0, 0, 0), upper = lower
    cdef Py_ssize_t first = 0
    cdef int lane, count
    cdef bint is_first
    with nogil:
        while first < tally.size:
            count, is_first = min(tally.size - first, MAX_WIDTH), True
            for lane in range(count):
                streams[lane] = tally.stream(first + lane)
                find_rank(streams + lane, (streams[lane].n + 1) // 2, out.cells + first + lane)
                find_rank(streams + lane, lower_rank(streams[lane].n), &lower)
                find_rank(streams + lane, upper_rank(streams[lane].n), &upper)
                set_lane(
                    &fits, lane, out.cells + first + lane, lower.k,
                    upper.k if upper.equal else <uint64_t>-1, out.dispersion[first + lane],
                )
            simd.open_cores(&fits, count)
            while True:
                for lane in range(count):
                    if fits.is_open[lane]:
                        sum_histogram(streams + lane, &fits, lane)
                if not simd.widen(&fits, count, z, is_first):
                    break
                is_first = False
            for lane in range(count):
                if streams[lane].flags & CLIPPED and fits.high[lane] >= 2.0**64:
                    fits.mean[lane] = fits.dispersion[lane] = NAN
            put_fits(&fits, count, &out, first)
            first += count


cdef bint fit_stretch(
    const Simd* simd, Walk walk, Py_ssize_t lead, Py_ssize_t count, double z, Cell* ends,
    Outward* fits, const Results* out, Py_ssize_t first,
) noexcept nogil:
    # Every window takes each round in turn, so that one histogram serves them all.
    cdef Output cells = cell_output(out.cells + first), outer = cell_output(ends)
    cdef Py_ssize_t i, batch, batches = (count + MAX_WIDTH - 1) // MAX_WIDTH
    cdef bint is_first = True, is_open = True
    walk_stretch(walk, lead, lead + count, MEDIAN, &cells)
    walk_stretch(walk, lead, lead + count, LOWER, &outer)
    walk_stretch(walk, lead, lead + count, UPPER, &outer)
    for i in range(count):
        set_lane(
            fits + i // MAX_WIDTH, i % MAX_WIDTH, out.cells + first + i, ends[i].k,
            ends[count + i].k if ends[count + i].equal else <uint64_t>-1, out.dispersion[first + i],
        )
    for batch in range(batches):
        simd.open_cores(fits + batch, min(count - batch * MAX_WIDTH, MAX_WIDTH))
    while is_open:
        if not sum_windows(walk, lead, lead + count, fits):
            return False
        is_open = False
        for batch in range(batches):
            is_open |= simd.widen(
                fits + batch, min(count - batch * MAX_WIDTH, MAX_WIDTH), z, is_first
            )
        is_first = False
    for batch in range(batches):
        i = batch * MAX_WIDTH
        put_fits(fits + batch, min(count - i, MAX_WIDTH), out, first + i)
    return True


def outward_windows(
    Source source not None, int64_t start, int64_t stop, int64_t window, int64_t min_count,
    double z, cells, arrays,
):
    """Fit the windows start..stop, of which one ends at each entry.

    Returns False if it would keep counts too large for its sums, and the results are then
    unfinished.
    """
    cdef int64_t length = source.along.size, size = stop - start, done = 0, first, lead, count
    check_shape(0 <= start < stop <= source.size * length and source.starts == NULL)
    check_shape(window >= 1 and min_count >= 1)
    cdef Results out
    open_results(&out, cells, arrays, size)
    cdef Walk walk
    _memory = open_walk(&walk, min(size + min(window, length), length), window, min_count)
    cdef Py_ssize_t most = min(size, length)
    cdef Scratch ends = Scratch(2 * most * sizeof(Cell))
    cdef Scratch fits = Scratch((most // MAX_WIDTH + 1) * sizeof(Outward))
    cdef Stream stream
    cdef int flags = 0
    with nogil:
        while done < size:
            stream = source.stream((start + done) // length)
            first = (start + done) % length
            lead, count = min(first, window - 1), min(size - done, length - first)
            flags |= load_stretch(source, &stream, first - lead, lead + count, &walk)
            if not fit_stretch(
                source.simd, walk, lead, count, z, <Cell*>ends.data, <Outward*>fits.data, &out, done
            ):
                break
            done += count
    source.check_flags(flags)
    return done == size
