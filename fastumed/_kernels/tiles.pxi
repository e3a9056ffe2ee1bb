# Short streams, many at a time: each is one lane of a tile of narrowed values.
# Rows are transposed into the tile; columns lie that way already. Bytes are tried
# first, then words. A tile with a doubtful value, and a lane whose median is
# saturated, go to `stream_cell`.

cdef enum:
    FEWEST_TILED = 6
    ROW_LIMIT = 2048  # the longest row worth a tile
    COLUMN_LIMIT = 65536
    NEAR_ROWS = 256  # up to here, the next columns fit the cache beside these
    PANEL_BYTES = 204800  # of columns: long runs to read, within the second cache level
    WARY_STREAMS = 4096  # a few panels, as a wrong guess at bytes wastes one


cdef struct Progress:
    Output out
    int flags
    Py_ssize_t saturated  # how many medians were, since `mostly_saturated` was asked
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


cdef inline bint suits_bytes(const Progress* progress, Py_ssize_t length) noexcept nogil:
    # A wrong guess reads the streams twice, so they must stay in the cache.
    return progress.wary <= 0 and FEW < length <= NEAR_ROWS


cdef bint byte_streams(Source source, Tile* tile, Progress* progress) noexcept nogil:
    # The cells of a full tile of bytes, or False if a median is too large for them.
    cdef Lanes lanes
    cdef Cell cell
    cdef Py_ssize_t lane
    if not source.simd.byte_cells(tile, &lanes):
        progress.wary = WARY_STREAMS
        return False
    if progress.out.words != NULL:
        pack_lanes(&lanes, source.simd.width, &progress.out)
        progress.out.totals |= tile.length
        return True
    for lane in range(source.simd.width):
        cell = Cell(lanes.k[lane], lanes.below[lane], lanes.equal[lane], lanes.n[lane])
        put_cell(&progress.out, &cell)
    return True


cdef void tile_streams(
    Source source, Tile* tile, int64_t first, Py_ssize_t count, Work* work, Progress* progress
) noexcept nogil:
    # The cells of streams first .. first + count, which are the tile's lanes.
    cdef Lanes lanes
    cdef Cell cell
    cdef Py_ssize_t lane, length = tile.length
    cdef int flags, state = source.simd.tile_cells(tile, &lanes)
    cdef bint minds_gaps = source.floats and (source.kept_flags | source.refused_flags) & MISSING
    progress.wary = progress.wary - count if state == PLAIN and tile.fits_bytes else WARY_STREAMS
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


cdef bint byte_rows(
    Source source, int64_t first, Tile* tile, void* rows, Progress* progress
) noexcept nogil:
    # Returns whether it has settled a full tile of adjoining rows.
    cdef Py_ssize_t size = source.simd.width * source.along.size * source.itemsize
    cdef const char* data = source.stream(first).data
    tile.length = source.along.size
    tile.ahead = read_ahead(data, max(size, 4096), size, 0, 1)
    if source.simd.narrow_bytes(
        source.kind, source.itemsize, data, tile.length, rows, 1, &tile.ahead
    ):
        return False
    source.simd.transpose_bytes(rows, tile)
    return byte_streams(source, tile, progress)


cdef void row_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* words, int32_t* rows, Work* work, Progress* progress,
) noexcept nogil:
    cdef Py_ssize_t count
    cdef bint huge = starts_saturated(source, start), adjoining = rows_adjoin(source)
    tile.words = words
    while start < stop:
        count = min(stop - start, source.simd.width)
        if (
            not huge and adjoining and count == source.simd.width
            and suits_bytes(progress, source.along.size)
            and byte_rows(source, start, tile, words, progress)
        ):
            start += count
            continue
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


cdef bint load_columns(
    Source source, int64_t first, Py_ssize_t width, bint as_bytes,
    Tile* tile, int32_t* room, Work* work,
) noexcept nogil:
    # Fills a panel of tiles, or returns False. Words lie in rows, and bytes tile by tile.
    cdef Py_ssize_t step = source.simd.width, j, lane
    cdef Stream stream = source.stream(first)
    cdef Run across = Run(NULL, NULL, width, source.across.stride[source.across.ndim - 1], 0)
    cdef Run along = Run(NULL, NULL, 0, 0, 0)
    cdef const char* values
    tile.ahead = read_ahead(
        stream.data, width * across.stride, width * source.itemsize,
        source.along.stride[source.along.ndim - 1], tile.length if tile.length <= NEAR_ROWS else 0,
    )
    for j in range(tile.length):
        if along.count == 0:
            along = source.run(&stream, j, tile.length)
            across.data = along.data
        else:
            across.data += along.stride
        along.count -= 1
        if tile.length > NEAR_ROWS:
            prefetch_run(across.data, 8 * along.stride, width * source.itemsize)
        values = source.contiguous(&across, <char*>work.spare)
        if as_bytes:
            if source.simd.narrow_bytes(
                source.kind, source.itemsize, values, width // step,
                <char*>room + j * step, byte_tile_rows(tile), &tile.ahead,
            ):
                return False
            continue
        if source.simd.narrow(source.kind, values, width, room + j * tile.pitch, &tile.ahead):
            return False
        for lane in range(width, width + (-width & (step - 1))):
            room[j * tile.pitch + lane] = 0
    return True


cdef inline Py_ssize_t byte_tile_rows(const Tile* tile) noexcept nogil:
    # Odd, so that a panel's tiles spread over the cache.
    return tile.length | 1


cdef Py_ssize_t byte_columns(
    Source source, int64_t first, Py_ssize_t width,
    Tile* tile, int32_t* room, Work* work, Progress* progress,
) noexcept nogil:
    # Returns how many of these columns, from the first, it has settled.
    cdef Py_ssize_t step = source.simd.width, done = 0
    cdef void* packed = tile.packed
    width -= width % step
    if width and load_columns(source, first, width, True, tile, room, work):
        while done < width:
            tile.packed = <char*>room + done * byte_tile_rows(tile)
            if not byte_streams(source, tile, progress):
                break
            done += step
    tile.packed = packed
    return done


cdef void column_cells(
    Source source, int64_t start, int64_t stop,
    Tile* tile, int32_t* room, Work* work, Progress* progress,
) noexcept nogil:
    cdef Py_ssize_t step = source.simd.width, lane, width
    cdef Py_ssize_t extent = source.across.shape[source.across.ndim - 1]
    cdef bint huge = starts_saturated(source, start)
    cdef Stream stream
    cdef Cell cell = Cell(0, 0, 0, 0)
    cdef int flags
    while start < stop:
        width = min(stop - start, tile.pitch // step * step, extent - start % extent)
        lane = 0
        if not huge and suits_bytes(progress, tile.length):
            lane = byte_columns(source, start, width, tile, room, work, progress)
        if lane:
            width = lane
        elif not huge and load_columns(source, start, width, False, tile, room, work):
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


cdef inline void prefetch_run(const char* data, Py_ssize_t skip, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t offset
    for offset in range(0, size + 63, 64):
        prefetch(<const void*>(<size_t>data + <size_t>skip + offset))
