"""Median cells of dense and ragged streams, checked in the same pass.

Only the order near the median matters, so values are narrowed to 32 bits with
saturation, and an outlier's size costs nothing. Three routes give the same cells:

- many short streams share a tile of vectors (tiles.pxd), of bytes or else of words;
- a long stream is counted around a guess (windows.pyx);
- a tile with a doubtful value, and a saturated median, are read exactly (`stream_cell`).
"""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from .common cimport (
    DOUBTFUL, LONGEST_BYTES, PLAIN, SATURATED, SOME_ABSENT, Cell, Lanes, Tile, check_shape,
)
from .packing cimport Output, all_fitted, open_output, packed, put_cell
from .source cimport CHUNK, Scratch, Source, Stream
from .tiles cimport (
    COLUMN_LIMIT, FEWEST_TILED, OVERRUN, ROW_LIMIT, Tiles, byte_tile_rows, column_pitch, join_rows,
    lane_cell, lies_in_columns, load_columns, load_rows, panel_width, rows_are_runs,
    starts_saturated,
)
from .windows cimport ABREAST, SLOTS, Work, long_cells, prefetch_sample, select_cell, stream_cell

cdef enum:
    WARY_STREAMS = 4096  # a few panels, as a wrong guess at bytes wastes one

LONGEST_COLUMN = COLUMN_LIMIT


# What a walk over the streams has written and learnt so far.
cdef struct Progress:
    Output out
    int flags
    Py_ssize_t saturated  # how many medians were, since `mostly_saturated` was asked
    void* keeper  # Tiles that want the bytes, or NULL
    Py_ssize_t wary  # how many more streams must suit bytes before those are tried


cdef inline void put_found(Progress* progress, const Cell* cell, int flags) noexcept nogil:
    put_cell(&progress.out, cell)
    progress.flags |= flags
    progress.saturated += cell.k >= SATURATED


cdef inline bint mostly_saturated(Progress* progress, Py_ssize_t count) noexcept nogil:
    # If so, a tile of the next streams would likely be wasted.
    cdef bint mostly = 4 * progress.saturated > 3 * count
    progress.saturated = 0
    return mostly


cdef void pack_lanes(const Lanes* lanes, Py_ssize_t count, Output* out) noexcept nogil:
    cdef uint64_t* words = out.words
    cdef uint32_t values = 0
    cdef int bits = out.bits
    cdef Py_ssize_t i
    for i in range(count):
        values |= lanes.k[i]
        words[i] = packed(
            <uint32_t>lanes.k[i], <uint32_t>lanes.below[i], <uint32_t>lanes.equal[i],
            <uint32_t>lanes.n[i], bits,
        )
    out.words += count
    out.values |= values


cdef inline bint suits_bytes(const Progress* progress, Py_ssize_t length) noexcept nogil:
    # A wrong guess reads the streams twice, so they must stay in the cache.
    return progress.wary <= 0 and 0 < length <= LONGEST_BYTES


cdef inline bint packs_at_once(Source source, int state, const Progress* progress) noexcept nogil:
    # Whether a tile's lanes are final cells, with no stream to be left unanswered or read again.
    cdef bint minds_gaps = source.absent_flags & (source.kept_flags | source.refused_flags)
    return progress.out.words != NULL and (
        state == PLAIN or state == SOME_ABSENT and not minds_gaps
    )


cdef bint byte_streams(
    Source source, Tile* tile, int64_t first, int state, Progress* progress
) noexcept nogil:
    # The cells of a full tile of bytes, or False if a median is too large for them.
    cdef Lanes lanes
    cdef Cell cell
    cdef Py_ssize_t lane
    cdef Output* out = &progress.out
    cdef bint packs = packs_at_once(source, state, progress) and out.bits <= 8
    if not source.simd.byte_cells(tile, state, &lanes, out.words if packs else NULL, out.bits):
        progress.wary = WARY_STREAMS
        return False
    if progress.keeper != NULL:
        (<Tiles>progress.keeper).keep(tile, first)
    if packs:
        out.words += source.simd.width
        out.totals |= tile.length
        return True
    for lane in range(source.simd.width):
        progress.flags |= lane_cell(source, &lanes, lane, first + lane, &cell)
        put_cell(out, &cell)
    return True


cdef void tile_streams(
    Source source, Tile* tile, int64_t first, Py_ssize_t count, Work* work, Progress* progress
) noexcept nogil:
    # The cells of streams first .. first + count, which are the tile's lanes.
    cdef Lanes lanes
    cdef Cell cell
    cdef Py_ssize_t lane, length = tile.length
    cdef int flags, state = source.simd.tile_cells(tile, NULL, &lanes)
    cdef bint small = state <= SOME_ABSENT and tile.fits_bytes
    progress.wary = progress.wary - count if small else WARY_STREAMS
    if packs_at_once(source, state, progress):
        pack_lanes(&lanes, count, &progress.out)
        progress.out.totals |= length
        return
    for lane in range(count):
        if lanes.k[lane] >= SATURATED:
            flags = stream_cell(source, first + lane, work, &cell)
        else:
            flags = lane_cell(source, &lanes, lane, first + lane, &cell)
        put_found(progress, &cell, flags)


cdef void one_by_one(
    Source source, int64_t first, Py_ssize_t count, Work* work, Progress* progress
) noexcept nogil:
    cdef Py_ssize_t i
    cdef Cell cell = Cell(0, 0, 0, 0)
    cdef int flags
    for i in range(count):
        if i + 1 < count and source.along.size > CHUNK:
            prefetch_sample(source, first + i + 1)
        flags = stream_cell(source, first + i, work, &cell)
        put_found(progress, &cell, flags)


cdef bint byte_rows(
    Source source, int64_t first, Tile* tile, void* rows, char* stage, Progress* progress
) noexcept nogil:
    # Returns whether it has settled a full tile of rows.
    cdef Stream stream = join_rows(source, first, tile, stage)
    tile.length = source.along.size
    cdef int state = source.simd.narrow_bytes(
        &source.format, stream.data, stream.mask, tile.length, rows, 1, &tile.ahead
    )
    if state == DOUBTFUL:
        return False
    source.simd.transpose_bytes(rows, tile)
    return byte_streams(source, tile, first, state, progress)


cdef void row_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* words, int32_t* rows, Work* work, Progress* progress,
) noexcept nogil:
    # Each group of rows takes the first route that suits it: bytes, words, or one by one.
    cdef Py_ssize_t count
    cdef bint huge = starts_saturated(source, start)
    tile.words = words
    while start < stop:
        count = min(stop - start, source.simd.width)
        if (
            not huge and rows_are_runs(source) and count == source.simd.width
            and suits_bytes(progress, source.along.size)
            and byte_rows(source, start, tile, words, <char*>rows, progress)
        ):
            start += count
            continue
        if not huge and load_rows(source, start, count, tile, words, rows):
            tile_streams(source, tile, start, count, work, progress)
        else:
            one_by_one(source, start, count, work, progress)
        huge = mostly_saturated(progress, count)
        start += count


cdef Py_ssize_t byte_columns(
    Source source, int64_t first, Py_ssize_t width,
    Tile* tile, int32_t* room, Work* work, Progress* progress,
) noexcept nogil:
    # Returns how many of these columns, from the first, it has settled.
    cdef Py_ssize_t step = source.simd.width, done = 0
    cdef void* packed_before = tile.packed
    width = min(width - width % step, panel_width(source, tile, True))
    if not width:
        return 0
    cdef int state = load_columns(source, first, width, True, tile, room, <char*>work)
    while done < width and state != DOUBTFUL:
        tile.packed = <char*>room + done * byte_tile_rows(tile)
        if not byte_streams(source, tile, first + done, state, progress):
            break
        done += step
    tile.packed = packed_before
    return done


cdef void column_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* room, Work* work, Progress* progress,
) noexcept nogil:
    # As `row_cells`, but by panels: several tiles' worth of neighbouring columns.
    cdef Py_ssize_t step = source.simd.width, lane, width, left
    cdef Py_ssize_t extent = source.across.shape[source.across.ndim - 1]
    cdef bint huge = starts_saturated(source, start)
    cdef Stream stream
    cdef Cell cell = Cell(0, 0, 0, 0)
    cdef int flags
    while start < stop:
        left = min(stop - start, extent - start % extent)
        width = min(left, panel_width(source, tile, False))
        lane = 0
        if not huge and suits_bytes(progress, tile.length):
            lane = byte_columns(source, start, left, tile, room, work, progress)
        if lane:
            width = lane
        elif not huge and (
            load_columns(source, start, width, False, tile, room, <char*>work) != DOUBTFUL
        ):
            while lane < width:
                tile.words = room + lane
                tile_streams(source, tile, start + lane, min(width - lane, step), work, progress)
                lane += step
        else:
            # A column is slow to read, so it is read just once, into the tile's room.
            for lane in range(width):
                stream = source.stream(start + lane)
                flags = select_cell(
                    source, &stream, <uint64_t*>room, <uint64_t*>room + tile.length, &cell
                )
                put_found(progress, &cell, flags)
        huge = mostly_saturated(progress, width)
        start += width


cdef void long_column_cells(
    Source source, int64_t start, int64_t stop, int64_t* slots, Work* work, Progress* progress
) noexcept nogil:
    cdef Cell cells[ABREAST]
    cdef int flags[ABREAST]
    cdef Py_ssize_t i, count
    while start < stop:
        count = min(stop - start, ABREAST)
        long_cells(source, start, count, work, slots, cells, flags)
        for i in range(count):
            put_found(progress, cells + i, flags[i])
        start += count


def columns_abreast(Source source not None):
    """How many streams to give `median_cells` at once, if they are too long for a tile."""
    return ABREAST if lies_in_columns(source) else 1


def median_cells(
    Source source not None, int64_t start, int64_t stop, out, int bits=0, Tiles again=None
):
    """Write streams start..stop's cells to `out`, packed if given `bits`; return if they fitted.

    `again` is a walk over the same streams that is yet to start.
    """
    cdef Progress progress
    check_shape(again is None or (again.source, again.first, again.stop) == (source, start, stop))
    progress.keeper = NULL if again is None else <void*>again
    source.check_range(start, stop)
    open_output(&progress.out, out, stop - start, bits)
    progress.flags = progress.saturated = progress.wary = 0
    cdef bint abreast = (
        stop - start > 1 and source.along.size > COLUMN_LIMIT and lies_in_columns(source)
    )
    cdef bint tiled = source.vectors and stop - start >= FEWEST_TILED and not abreast
    cdef bint columns = (
        tiled and lies_in_columns(source)
        and source.across.shape[source.across.ndim - 1] >= FEWEST_TILED
    )
    cdef Py_ssize_t width = source.simd.width
    cdef Py_ssize_t length = source.along.size if columns else (
        tiled * (min(source.along.size, ROW_LIMIT) + OVERRUN)
    )
    cdef Py_ssize_t pitch = column_pitch(source) if columns else width
    cdef Py_ssize_t words = length * (pitch + (0 if columns else source.simd.lanes))
    cdef size_t size = ABREAST * SLOTS * sizeof(int64_t) if abreast else words * sizeof(int32_t)
    if tiled and not columns and source.along.size <= LONGEST_BYTES:
        size += length * width * (source.format.itemsize + 1)  # for `join_rows`
    cdef Scratch scratch = Scratch(sizeof(Work) + length * width + size + 128)
    cdef Work* work = <Work*>scratch.data
    cdef Tile tile
    tile.packed, tile.length, tile.pitch = whole_lines(scratch.data, sizeof(Work)), length, pitch
    tile.has_absent = source.has_gaps or source.starts != NULL
    tile.fits_bytes, tile.shift, tile.bits = True, 0, 1
    cdef int32_t* room = <int32_t*>whole_lines(<char*>tile.packed, length * width)
    with nogil:
        if abreast:
            long_column_cells(source, start, stop, <int64_t*>room, work, &progress)
        elif columns:
            column_cells(source, start, stop, &tile, room, work, &progress)
        elif tiled:
            row_cells(source, start, stop, &tile, room, room + length * pitch, work, &progress)
        else:
            one_by_one(source, start, stop - start, work, &progress)
    source.check_flags(progress.flags)
    return all_fitted(&progress.out)


cdef inline char* whole_lines(char* start, size_t size) noexcept nogil:
    # The first cache line after `size` bytes.
    return start + (size + 63) // 64 * 64
