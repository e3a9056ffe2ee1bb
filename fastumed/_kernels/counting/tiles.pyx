"""A walk over short streams a tile at a time, for kernels with a slower way in reserve."""

cimport cython
from libc.string cimport memcpy

from .common cimport DOUBTFUL, FULL_BYTE, LONGEST_BYTES
from .source cimport CHUNK


@cython.final
@cython.auto_pickle(False)
cdef class Tiles:
    """If it `keeps`, `median_cells` may leave its bytes here, so the input is read just once."""

    def __init__(self, Source source not None, int64_t start, int64_t stop, bint keeps=False):
        source.check_range(start, stop)
        self.source, self.first, self.count, self.stop = source, start, 0, stop
        self.panel_start = self.panel_stop = self.start = self.kept_stop = start
        if keeps and source.along.size <= LONGEST_BYTES:
            self.kept = Scratch((stop - start) * source.along.size)
        self.columns = (
            lies_in_columns(source) and source.along.size <= COLUMN_LIMIT
            and source.across.shape[source.across.ndim - 1] >= FEWEST_TILED
        )
        cdef Py_ssize_t width = source.simd.width, stage = 8 * CHUNK
        cdef Py_ssize_t length = source.along.size
        if not self.columns:
            length = min(length, ROW_LIMIT) + OVERRUN
        cdef Py_ssize_t pitch = column_pitch(source) if self.columns else width
        cdef Py_ssize_t packed = (length * width + 63) // 64 * 64
        self.scratch = Scratch(stage + packed + 4 * length * (pitch + source.simd.lanes))
        self.tile.packed = self.scratch.data + stage
        self.tile.length, self.tile.pitch = length, pitch
        self.tile.has_absent = source.has_gaps or source.starts != NULL
        self.tile.fits_bytes, self.tile.shift = True, 0
        self.tile.words = self.room = <int32_t*>(self.scratch.data + stage + packed)

    cdef void keep(self, const Tile* tile, int64_t first) noexcept nogil:
        if self.kept is not None and first == self.kept_stop:
            memcpy(
                self.kept.data + (first - self.start) * tile.length, tile.packed,
                self.source.simd.width * tile.length,
            )
            self.panel_stop = self.kept_stop = first + self.source.simd.width

    cdef bint advance(self) noexcept nogil:
        # Loads the next tile. False at the end, or at streams that do not suit one.
        cdef Py_ssize_t step = self.source.simd.width, width
        cdef Py_ssize_t extent = self.source.across.shape[self.source.across.ndim - 1]
        self.first += self.count
        self.count = min(self.stop - self.first, step)
        if self.count == 0 or not self.source.vectors:
            return False
        self.in_hand = NULL
        if self.first < self.kept_stop:
            self.tile.length = self.source.along.size
            self.in_hand = self.kept.data + (self.first - self.start) * self.tile.length
            return True
        if not self.columns:
            return load_rows(
                self.source, self.first, self.count, &self.tile, self.room,
                self.room + (min(self.source.along.size, ROW_LIMIT) + OVERRUN) * step,
            )
        if self.first == self.panel_stop:
            width = min(
                self.stop - self.first, extent - self.first % extent,
                panel_width(self.source, &self.tile, False),
            )
            self.panel_start, self.panel_stop = self.first, self.first + width
            if load_columns(
                self.source, self.first, width, False, &self.tile, self.room, self.scratch.data
            ) == DOUBTFUL:
                return False
        self.count = min(self.panel_stop - self.first, step)
        self.tile.words = self.room + (self.first - self.panel_start)
        return True

    cdef bint sum_between(
        self, const int32_t* low, const int32_t* high, int32_t* counts, int32_t* sums
    ) noexcept nogil:
        # Writes each lane's number of values from `low` to `high`, and their sum less `low`.
        # False if the limits need words, and these streams do not suit a tile of them.
        cdef int32_t highest = 0
        cdef Py_ssize_t lane
        if self.in_hand != NULL:
            for lane in range(self.count):
                highest = max(highest, high[lane])
            if highest < FULL_BYTE:
                self.source.simd.sum_kept_bytes(
                    self.in_hand, self.tile.length, low, high, counts, sums
                )
                return True
            self.panel_stop = self.kept_stop = self.first
            self.count = 0
            if not self.advance():
                return False
        self.source.simd.sum_kept(&self.tile, low, high, counts, sums)
        return True

    cdef bint is_finished(self) noexcept nogil:
        return self.first == self.stop
