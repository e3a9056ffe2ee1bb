# Loading short streams, many at a time: each is one lane of a tile of narrowed values.
# Rows are transposed into the tile; columns lie that way already.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport llabs
from libc.string cimport memcpy, memset

from .common cimport (
    ABSENT, DOUBTFUL, MAX_WIDTH, PLAIN, SATURATED, Ahead, Cell, Lanes, Run, Tile, apply_flags,
    prefetch, read_ahead,
)
from .source cimport CHUNK, Scratch, Source, Stream

cdef enum:
    FEWEST_TILED = 6  # streams, under which most lanes of a tile would be idle
    ROW_LIMIT = 2048  # the longest row worth a tile
    MOST_PADDING = 24  # places in a tile for each value, past which it costs more than it saves
    OVERRUN = 16  # spare values after a row, as transposing moves up to this many at a time
    COLUMN_LIMIT = 65536  # the longest column worth a tile
    PANEL_LIMIT = 8192  # the longest column for which several tiles are loaded together
    NEAR_ROWS = 256  # up to here, the next columns fit the cache beside these
    PANEL_BYTES = 204800  # of columns: long runs to read, within the second cache level


# A walk over streams start..stop, in tiles of words, or of the bytes that a first pass kept.
cdef class Tiles:
    cdef Source source
    cdef Scratch scratch
    cdef int32_t* room
    cdef bint columns
    cdef int64_t stop, panel_start, panel_stop
    # The streams in hand, which are the tile's first lanes.
    cdef Tile tile
    cdef int64_t first
    cdef Py_ssize_t count
    # The bytes of streams start..kept_stop, and those in hand or NULL.
    cdef Scratch kept
    cdef int64_t start, kept_stop
    cdef char* in_hand

    cdef void keep(self, const Tile* tile, int64_t first) noexcept nogil
    cdef bint advance(self) noexcept nogil
    cdef bint sum_between(
        self, const int32_t* low, const int32_t* high, int32_t* counts, int32_t* sums
    ) noexcept nogil
    cdef bint is_finished(self) noexcept nogil


cdef inline int lane_cell(
    Source source, const Lanes* lanes, Py_ssize_t lane, int64_t index, Cell* cell
) noexcept nogil:
    # Writes the cell of the stream at `index` from its lane, and returns the flags met.
    cdef int64_t length = source.along.size
    if source.starts != NULL:
        length = source.stops[index] - source.starts[index]
    cdef int flags = source.absent_flags if lanes.n[lane] < length else 0
    cell[0] = Cell(lanes.k[lane], lanes.below[lane], lanes.equal[lane], lanes.n[lane])
    apply_flags(cell, flags & source.kept_flags)
    return flags


cdef inline bint starts_saturated(Source source, int64_t start) noexcept nogil:
    # Whether a block's first tile would likely be wasted, from the first values of a few streams.
    cdef Stream stream
    cdef uint64_t value
    cdef int i, flags = 0
    for i in range(FEWEST_TILED):
        stream = source.stream(start + i)
        if not (stream.length and source.read_present(&stream, 0, 1, &value, &flags)):
            return False
        if value < SATURATED:
            return False
    return True


cdef inline bint rows_adjoin(Source source) noexcept nogil:
    return (
        source.aligned and source.starts == NULL
        and source.across.ndim == 1 and source.along.ndim == 1
        and source.across.stride[0] == source.along.size * source.format.itemsize
        and (source.along.stride[0] == source.format.itemsize or source.along.size == 1)
        and (source.mask == NULL or source.across.mask_stride[0] == source.along.size)
        and (source.mask == NULL or source.along.mask_stride[0] == 1 or source.along.size == 1)
    )


cdef inline bint rows_are_runs(Source source) noexcept nogil:
    return source.starts == NULL and source.along.ndim == 1


cdef inline Stream join_rows(Source source, int64_t first, Tile* tile, char* stage) noexcept nogil:
    # A tile's width of rows, end to end: in place, or else in `stage`, with the mask after them.
    cdef Py_ssize_t lane, width = source.simd.width, length = source.along.size
    cdef Py_ssize_t size = length * source.format.itemsize, stride = source.across.stride[0]
    cdef Stream stream = source.stream(first)
    if rows_adjoin(source):
        tile.ahead = read_ahead(
            stream.data, max(width * size, 4096), width * size, 0, 1, source.turns
        )
        return stream
    cdef Py_ssize_t reach = length * source.along.stride[0]
    tile.ahead = Ahead(0, 0, 0, 0, 0, 0)
    cdef uint8_t* mask = <uint8_t*>stage + width * size
    cdef Run run
    for lane in range(width):
        stream = source.stream(first + lane)
        run = source.run(&stream, 0, length)
        if llabs(reach) <= 4 * size:
            prefetch_run(run.data, 16 * stride + min(reach, 0), llabs(reach))
        if source.contiguous(&run, stage + lane * size) == run.data:
            memcpy(stage + lane * size, run.data, size)
        if run.mask != NULL and source.contiguous_mask(&run, mask + lane * length) == run.mask:
            memcpy(mask + lane * length, run.mask, length)
    if source.mask == NULL:
        mask = NULL
    return Stream(stage, mask, width * length)


cdef inline bint narrow_rows(
    Source source, int64_t first, Py_ssize_t count, Tile* tile, int32_t* rows
) noexcept nogil:
    # Pads each row to the tile's length, and returns whether any value is doubtful.
    cdef Py_ssize_t lane, j, length = tile.length
    cdef Stream stream
    for lane in range(count):
        stream = source.stream(first + lane)
        if source.narrow(&stream, 0, stream.length, rows, &tile.ahead):
            return True
        for j in range(stream.length, length):
            rows[j] = ABSENT
        rows += length
    return False


cdef inline bint load_rows(
    Source source, int64_t first, Py_ssize_t count, Tile* tile, int32_t* words, int32_t* rows
) noexcept nogil:
    # Fills the tile, or returns False if these streams do not suit one.
    cdef Py_ssize_t lane, taken, length = source.along.size, lanes = source.simd.lanes
    cdef Py_ssize_t size = source.format.itemsize, total = count * length
    cdef const char* data = source.stream(first).data
    cdef const uint8_t* mask = source.stream(first).mask
    cdef bint adjoining = rows_adjoin(source), doubtful
    if source.starts != NULL:
        length = total = 0
        for lane in range(count):
            taken = source.stops[first + lane] - source.starts[first + lane]
            length, total = max(length, taken), total + taken
    cdef bint mostly_padding = length * source.simd.width > MOST_PADDING * total + ROW_LIMIT
    if mostly_padding or not 0 < length <= ROW_LIMIT:
        return False
    tile.length = length
    tile.ahead = read_ahead(
        data, max(total * size, 4096), total * size, 0, adjoining or source.starts != NULL,
        source.turns,
    )
    lane = 0
    while lane < source.simd.width:
        taken = max(min(count - lane, lanes), 0)
        if taken < lanes:
            memset(rows, 0, lanes * length * sizeof(int32_t))
        if adjoining and taken:
            doubtful = source.simd.narrow(
                &source.format, data + lane * length * size,
                mask + lane * length if mask != NULL else mask, taken * length, rows, &tile.ahead,
            )
        else:
            doubtful = narrow_rows(source, first + lane, taken, tile, rows)
        if doubtful:
            return False
        source.simd.transpose(rows, length, words + lane, &tile.ahead)
        lane += lanes
    return True


cdef inline bint lies_in_columns(Source source) noexcept nogil:
    return source.starts == NULL and source.along.size and (
        source.along.size == 1
        or llabs(source.across.stride[source.across.ndim - 1])
        < llabs(source.along.stride[source.along.ndim - 1])
    )


cdef inline Py_ssize_t column_pitch(Source source) noexcept nogil:
    # Whole tiles and, for more than one, a spare line so that rows spread over the cache.
    cdef Py_ssize_t length = source.along.size
    cdef Py_ssize_t values = PANEL_BYTES // max(source.format.itemsize, 4)
    if length > PANEL_LIMIT:
        return source.simd.width
    return min(max(values // MAX_WIDTH // length, 2), 16) * MAX_WIDTH + 16


cdef inline Py_ssize_t panel_width(Source source, const Tile* tile, bint as_bytes) noexcept nogil:
    # Bytes leave room for more columns, which narrow values need to make long runs.
    cdef Py_ssize_t width = tile.pitch // source.simd.width * source.simd.width
    return 2 * width if as_bytes and source.format.itemsize <= 2 else width


cdef inline int load_columns(
    Source source, int64_t first, Py_ssize_t width, bint as_bytes,
    Tile* tile, int32_t* room, char* stage,
) noexcept nogil:
    # Fills a panel of tiles: words in rows, or bytes tile by tile. Returns as `narrow_bytes` does.
    cdef Py_ssize_t step = source.simd.width, j, lane
    cdef Stream stream = source.stream(first)
    cdef int last = source.across.ndim - 1, state = PLAIN
    cdef Run across = Run(
        NULL, NULL, width, source.across.stride[last], source.across.mask_stride[last]
    )
    cdef Run along = Run(NULL, NULL, 0, 0, 0)
    cdef const char* values
    cdef const uint8_t* mask
    cdef uint8_t mask_stage[CHUNK]
    tile.ahead = read_ahead(
        stream.data, width * across.stride, width * source.format.itemsize,
        source.along.stride[source.along.ndim - 1], tile.length if tile.length <= NEAR_ROWS else 0,
        source.turns,
    )
    for j in range(tile.length):
        if along.count == 0:
            along = source.run(&stream, j, tile.length)
            across.data, across.mask = along.data, along.mask
        else:
            across.data += along.stride
            if across.mask != NULL:
                across.mask += along.mask_stride
        along.count -= 1
        if tile.length > NEAR_ROWS:
            prefetch_run(across.data, 8 * along.stride, width * source.format.itemsize)
        values = source.contiguous(&across, stage)
        mask = source.contiguous_mask(&across, mask_stage)
        if mask != NULL:
            prefetch_run(<const char*>across.mask, 2 * along.mask_stride, width)
        if as_bytes:
            state = max(state, source.simd.narrow_bytes(
                &source.format, values, mask, width // step,
                <char*>room + j * step, byte_tile_rows(tile), &tile.ahead,
            ))
        elif source.simd.narrow(
            &source.format, values, mask, width, room + j * tile.pitch, &tile.ahead
        ):
            state = DOUBTFUL
        else:
            for lane in range(width, width + (-width & (step - 1))):
                room[j * tile.pitch + lane] = 0
        if state == DOUBTFUL:
            break
    return state


cdef inline Py_ssize_t byte_tile_rows(const Tile* tile) noexcept nogil:
    # Odd, so that a panel's tiles spread over the cache.
    return tile.length | 1


cdef inline void prefetch_run(const char* data, Py_ssize_t skip, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t offset
    for offset in range(0, size + 63, 64):
        prefetch(<const void*>(<size_t>data + <size_t>skip + offset))
