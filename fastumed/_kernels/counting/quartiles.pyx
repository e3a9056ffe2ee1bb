"""The quartiles' cells of short streams, from the tile that gives their median's."""

from libc.stdint cimport int32_t, int64_t

from .common cimport (
    MAX_WIDTH, SOME_SATURATED, Lanes, Quartiles, check_shape, lower_rank, upper_rank,
)
from .source cimport Source
from .tiles cimport Tiles, lane_cell


def tiled_quartiles(Source source not None, int64_t start, int64_t stop, int64_t[:, :, ::1] out):
    """Write the `Quartiles` of streams start..stop to `out`; False if they do not suit tiles."""
    check_shape(out.shape[0] == stop - start and out.shape[1] == 3 and out.shape[2] == 4)
    cdef Tiles tiles = Tiles(source, start, stop)
    cdef Lanes median, lower, upper
    cdef int32_t lower_ranks[MAX_WIDTH]
    cdef int32_t upper_ranks[MAX_WIDTH]
    cdef Quartiles* found
    cdef Py_ssize_t lane
    cdef int64_t zeros, index
    cdef int flags = 0
    with nogil:
        while tiles.advance():
            source.simd.tile_cells(&tiles.tile, NULL, &median)
            for lane in range(source.simd.width):
                zeros = 0 if median.k[lane] else median.equal[lane]
                lower_ranks[lane] = lower_rank(zeros, median.n[lane])
                upper_ranks[lane] = upper_rank(zeros, median.n[lane])
            source.simd.tile_cells(&tiles.tile, lower_ranks, &lower)
            if source.simd.tile_cells(&tiles.tile, upper_ranks, &upper) == SOME_SATURATED:
                break
            for lane in range(tiles.count):
                index = tiles.first + lane
                found = <Quartiles*>&out[index - start, 0, 0]
                flags |= lane_cell(source, &median, lane, index, &found.median)
                lane_cell(source, &lower, lane, index, &found.lower)
                lane_cell(source, &upper, lane, index, &found.upper)
    source.check_flags(flags)
    return tiles.is_finished()
