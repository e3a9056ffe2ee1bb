# Short streams, many at a time: each is one lane of a tile of narrowed values.
# Rows are transposed into the tile; columns lie that way already. A tile with a
# doubtful value, and a lane whose median is saturated, go to `stream_cell`.

cdef enum:
    ROW_LIMIT = 2048  # the longest row worth a tile
    COLUMN_LIMIT = 131072
    TILE_VALUES = 6400  # a tile of columns this size stays in the first cache level


cdef struct Tiling:
    int32_t* rows
    int32_t* tile
    int bits
    Ahead ahead


cdef int tile_streams(
    Source source, Tiling* tiling, const int32_t* tile, Py_ssize_t length,
    Py_ssize_t pitch, int64_t first, Py_ssize_t count, Work* work, Cell* out
) noexcept nogil:
    # The cells of streams first .. first + count, which are the tile's lanes.
    cdef Cell partial[MAX_LANES]
    cdef Cell* cells = out if count == source.simd.lanes else &partial[0]
    cdef bint has_absent = source.floats or source.starts != NULL
    cdef bint unusual = source.simd.tile_cells(
        tile, length, pitch, has_absent, &tiling.bits, &tiling.ahead, cells
    )
    cdef Py_ssize_t lane
    cdef int flags = 0, found
    if cells != out:
        memcpy(out, cells, count * sizeof(Cell))
    for lane in range(count if unusual else 0):
        if out[lane].n and out[lane].k >= SATURATED:
            flags |= stream_cell(source, first + lane, work, out + lane)
            continue
        if source.starts != NULL:
            length = source.stops[first + lane] - source.starts[first + lane]
        found = MISSING if out[lane].n < length else 0
        apply_flags(out + lane, found & source.kept_flags)
        flags |= found
    return flags


cdef int one_by_one(
    Source source, int64_t first, Py_ssize_t count, Work* work, Cell* out
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int flags = 0
    for i in range(count):
        flags |= stream_cell(source, first + i, work, out + i)
    return flags


cdef Py_ssize_t narrow_rows(
    Source source, int64_t first, Py_ssize_t count, Tiling* tiling
) noexcept nogil:
    # Fills tiling.rows and returns their padded length, or 0 if a tile won't do.
    cdef Py_ssize_t lane, j, length = source.along.size, size = source.itemsize
    cdef Stream stream = source.stream(first)
    cdef int32_t* row
    if source.starts != NULL:
        length = 0
        for lane in range(count):
            length = max(
                length, source.stops[first + lane] - source.starts[first + lane]
            )
    if length > ROW_LIMIT:
        return 0
    if count < source.simd.lanes:
        memset(tiling.rows, 0, source.simd.lanes * length * sizeof(int32_t))
    if (
        source.native and source.starts == NULL
        and source.across.ndim == 1 and source.across.stride[0] == length * size
        and source.along.ndim == 1 and (source.along.stride[0] == size or length == 1)
    ):
        j = count * length * size
        tiling.ahead = Ahead(<uintptr_t>stream.data + <uintptr_t>max(j, 4096), 0, j, 0, 1)
        if source.simd.narrow(source.kind, stream.data, count * length, tiling.rows):
            return 0
        return length
    for lane in range(count):
        stream = source.stream(first + lane)
        row = tiling.rows + lane * length
        if source.narrow(&stream, 0, stream.length, row):
            return 0
        for j in range(stream.length, length):
            row[j] = ABSENT
    return length


cdef int row_cells(
    Source source, int64_t start, int64_t stop, Tiling* tiling, Work* work, Cell* out
) noexcept nogil:
    cdef Py_ssize_t count, length
    cdef int flags = 0
    while start < stop:
        count = min(stop - start, source.simd.lanes)
        length = narrow_rows(source, start, count, tiling)
        if length:
            source.simd.transpose(tiling.rows, length, tiling.tile)
            flags |= tile_streams(
                source, tiling, tiling.tile, length, source.simd.lanes,
                start, count, work, out
            )
        else:
            flags |= one_by_one(source, start, count, work, out)
        start += count
        out += count
    return flags


cdef bint lies_in_columns(Source source) noexcept nogil:
    cdef int last = source.across.ndim - 1
    return (
        source.starts == NULL
        and 0 < source.along.size <= COLUMN_LIMIT
        and source.across.shape[last] >= 8
        and (
            source.along.size == 1
            or llabs(source.across.stride[last])
            < llabs(source.along.stride[source.along.ndim - 1])
        )
    )


cdef Py_ssize_t column_pitch(Source source) noexcept nogil:
    # An odd number of cache lines, so that a lane's values spread over the cache.
    cdef Py_ssize_t lines = TILE_VALUES // MAX_LANES // source.along.size
    if source.along.size <= 16384:
        lines = max(lines, 3)
    return (min(lines, 31) | 1) * MAX_LANES


cdef int column_cells(
    Source source, int64_t start, int64_t stop, Tiling* tiling, Work* work, Cell* out
) noexcept nogil:
    cdef int last = source.across.ndim - 1, flags = 0
    cdef Py_ssize_t pitch = column_pitch(source), length = source.along.size
    cdef Py_ssize_t extent = source.across.shape[last], j, lane, width
    cdef Run across = Run(NULL, NULL, 0, source.across.stride[last], 0)
    cdef Run along = across
    cdef bint doubtful
    cdef Stream stream
    while start < stop:
        width = across.count = min(stop - start, pitch, extent - start % extent)
        stream = source.stream(start)
        doubtful = False
        along.count = 0
        for j in range(length):
            if along.count == 0:
                along = source.run(&stream, j, length)
                across.data = along.data
            else:
                across.data += along.stride
            along.count -= 1
            doubtful |= source.simd.narrow(
                source.kind, source.contiguous(&across, <char*>work.spare), width,
                tiling.tile + j * pitch,
            )
            for lane in range(width, width + (-width & (source.simd.lanes - 1))):
                tiling.tile[j * pitch + lane] = 0
        tiling.ahead = Ahead(
            <uintptr_t>stream.data + <uintptr_t>(width * across.stride), 0,
            width * source.itemsize, along.stride, length,
        )
        if doubtful:
            flags |= one_by_one(source, start, width, work, out)
        lane = 0
        while lane < width and not doubtful:
            flags |= tile_streams(
                source, tiling, tiling.tile + lane, length, pitch, start + lane,
                min(width - lane, source.simd.lanes), work, out + lane,
            )
            lane += source.simd.lanes
        start += width
        out += width
    return flags
