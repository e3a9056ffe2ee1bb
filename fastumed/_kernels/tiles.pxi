# Short streams, many at a time: each is one lane of a tile of narrowed values.
# Rows are transposed into the tile; columns lie that way already. A tile with a
# doubtful value, and a lane whose median is saturated, go to `stream_cell`.

cdef enum:
    FEWEST_TILED = 6
    ROW_LIMIT = 2048  # the longest row worth a tile
    COLUMN_LIMIT = 65536
    NEAR_ROWS = 256  # up to here, the next columns fit the cache beside these
    PANEL_BYTES = 204800  # of columns: long runs to read, within the second cache level


cdef struct Progress:
    Output out
    int flags
    Py_ssize_t saturated  # how many medians were, since `mostly_saturated` was asked


cdef inline void put_found(Progress* progress, const Cell* cell, int flags) noexcept nogil:
    put_cell(&progress.out, cell)
    progress.flags |= flags
    progress.saturated += cell.k >= SATURATED


cdef inline bint mostly_saturated(Progress* progress, Py_ssize_t count) noexcept nogil:
    # If so, a tile of the next streams would likely be wasted.
    cdef bint mostly = 4 * progress.saturated > 3 * count
    progress.saturated = 0
    return mostly


cdef bint starts_saturated(Source source, int64_t start) noexcept nogil:
    # The same guess for a block's first tile, from the first values of a few streams.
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


cdef void tile_streams(
    Source source, Tile* tile, int64_t first, Py_ssize_t count, Work* work, Progress* progress
) noexcept nogil:
    # The cells of streams first .. first + count, which are the tile's lanes.
    cdef Lanes lanes
    cdef Cell cell
    cdef Py_ssize_t lane, length = tile.length
    cdef int flags, state = source.simd.tile_cells(tile, &lanes)
    cdef bint minds_gaps = source.floats and (source.kept_flags | source.refused_flags) & MISSING
    if progress.out.words != NULL and (state == PLAIN or state == SOME_ABSENT and not minds_gaps):
        pack_lanes(&lanes, count, &progress.out)
        progress.out.totals |= length
        return
    for lane in range(count):
        cell = Cell(lanes.k[lane], lanes.below[lane], lanes.equal[lane], lanes.n[lane])
        if cell.k >= SATURATED:
            flags = stream_cell(source, first + lane, work, &cell)
        else:
            if source.starts != NULL:
                length = source.stops[first + lane] - source.starts[first + lane]
            flags = MISSING if cell.n < length else 0
            apply_flags(&cell, flags & source.kept_flags)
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


cdef bint rows_adjoin(Source source) noexcept nogil:
    return (
        source.native and source.starts == NULL
        and source.across.ndim == 1 and source.along.ndim == 1
        and source.across.stride[0] == source.along.size * source.itemsize
        and (source.along.stride[0] == source.itemsize or source.along.size == 1)
    )


cdef bint narrow_rows(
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


cdef bint load_rows(
    Source source, int64_t first, Py_ssize_t count, Tile* tile, int32_t* words, int32_t* rows
) noexcept nogil:
    # Fills the tile, or returns False if these streams do not suit one.
    cdef Py_ssize_t lane, taken, length = source.along.size, lanes = source.simd.lanes
    cdef Py_ssize_t size = source.itemsize, total = count * length
    cdef const char* data = source.stream(first).data
    cdef bint adjoining = rows_adjoin(source), doubtful
    if source.starts != NULL:
        length = total = 0
        for lane in range(count):
            taken = source.stops[first + lane] - source.starts[first + lane]
            length, total = max(length, taken), total + taken
    # Mostly padding would cost more than it saves.
    if not 0 < length <= ROW_LIMIT or length * source.simd.width > 24 * total + 2048:
        return False
    tile.length = length
    tile.ahead = read_ahead(
        data, max(total * size, 4096), total * size, 0, adjoining or source.starts != NULL
    )
    lane = 0
    while lane < source.simd.width:
        taken = max(min(count - lane, lanes), 0)
        if taken < lanes:
            memset(rows, 0, lanes * length * sizeof(int32_t))
        if adjoining and taken:
            doubtful = source.simd.narrow(
                source.kind, data + lane * length * size, taken * length, rows, &tile.ahead
            )
        else:
            doubtful = narrow_rows(source, first + lane, taken, tile, rows)
        if doubtful:
            return False
        source.simd.transpose(rows, length, words + lane, &tile.ahead)
        lane += lanes
    return True


cdef void row_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* words, int32_t* rows, Work* work, Progress* progress,
) noexcept nogil:
    cdef Py_ssize_t count
    cdef bint huge = starts_saturated(source, start)
    tile.words = words
    while start < stop:
        count = min(stop - start, source.simd.width)
        if not huge and load_rows(source, start, count, tile, words, rows):
            tile_streams(source, tile, start, count, work, progress)
        else:
            one_by_one(source, start, count, work, progress)
        huge = mostly_saturated(progress, count)
        start += count


cdef bint lies_in_columns(Source source) noexcept nogil:
    return source.starts == NULL and source.along.size and (
        source.along.size == 1
        or llabs(source.across.stride[source.across.ndim - 1])
        < llabs(source.along.stride[source.along.ndim - 1])
    )


cdef Py_ssize_t column_pitch(Source source) noexcept nogil:
    # Whole tiles and, for more than one, a spare line so that rows spread over the cache.
    cdef Py_ssize_t length = source.along.size, values = PANEL_BYTES // max(source.itemsize, 4)
    if length > 8192:
        return source.simd.width
    return min(max(values // MAX_WIDTH // length, 2), 16) * MAX_WIDTH + 16


cdef void column_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* words, Work* work, Progress* progress,
) noexcept nogil:
    cdef int last = source.across.ndim - 1, flags
    cdef Py_ssize_t pitch = tile.pitch, step = source.simd.width, j, lane, width
    cdef Py_ssize_t extent = source.across.shape[last]
    cdef Run across = Run(NULL, NULL, 0, source.across.stride[last], 0)
    cdef Run along = across
    cdef bint doubtful, huge = starts_saturated(source, start)
    cdef Stream stream
    cdef Cell cell = Cell(0, 0, 0, 0)
    while start < stop:
        width = across.count = min(stop - start, pitch // step * step, extent - start % extent)
        stream = source.stream(start)
        tile.ahead = read_ahead(
            stream.data, width * across.stride, width * source.itemsize,
            source.along.stride[source.along.ndim - 1],
            tile.length if tile.length <= NEAR_ROWS else 0,
        )
        doubtful = huge
        along.count = 0
        for j in range(0 if huge else tile.length):
            if along.count == 0:
                along = source.run(&stream, j, tile.length)
                across.data = along.data
            else:
                across.data += along.stride
            along.count -= 1
            if tile.length > NEAR_ROWS:
                prefetch_run(across.data, 8 * along.stride, width * source.itemsize)
            doubtful |= source.simd.narrow(
                source.kind, source.contiguous(&across, <char*>work.spare), width,
                words + j * pitch, &tile.ahead,
            )
            for lane in range(width, width + (-width & (step - 1))):
                words[j * pitch + lane] = 0
        # A column is slow to read, so it is read just once, into the tile's room.
        for lane in range(width if doubtful else 0):
            stream = source.stream(start + lane)
            flags = select_cell(
                source, &stream, <uint64_t*>words, <uint64_t*>words + tile.length, &cell
            )
            put_found(progress, &cell, flags)
        lane = 0
        while lane < width and not doubtful:
            tile.words = words + lane
            tile_streams(source, tile, start + lane, min(width - lane, step), work, progress)
            lane += step
        huge = mostly_saturated(progress, width)
        start += width


cdef inline void prefetch_run(const char* data, Py_ssize_t skip, Py_ssize_t size) noexcept nogil:
    cdef Ahead run = read_ahead(data, skip, size, 0, 1)
    while run.next < run.end + 63:
        prefetch(<const void*>run.next)
        run.next += 64
