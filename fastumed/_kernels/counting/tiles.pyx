"""A walk over short streams a tile at a time, for kernels with a slower way in reserve."""

cimport cython

from .common cimport DOUBTFUL
from .source cimport CHUNK


@cython.final
@cython.auto_pickle(False)
cdef class Tiles:
    def __init__(self, Source source not None, int64_t start, int64_t stop):
        source.check_range(start, stop)
        self.source, self.first, self.count, self.stop = source, start, 0, stop
        self.panel_start = self.panel_stop = start
        self.columns = (
            lies_in_columns(source) and source.along.size <= COLUMN_LIMIT
            and source.across.shape[source.across.ndim - 1] >= FEWEST_TILED
        )
        cdef Py_ssize_t width = source.simd.width, stage = 8 * CHUNK
        cdef Py_ssize_t length = source.along.size
        if not self.columns:
            length = min(length, ROW_LIMIT) + 16
        cdef Py_ssize_t pitch = column_pitch(source) if self.columns else width
        cdef Py_ssize_t packed = (length * width + 63) // 64 * 64
        self.scratch = Scratch(stage + packed + 4 * length * (pitch + source.simd.lanes))
        self.tile.packed = self.scratch.data + stage
        self.tile.length, self.tile.pitch = length, pitch
        self.tile.has_absent = source.has_gaps or source.starts != NULL
        self.tile.fits_bytes, self.tile.shift = True, 0
        self.tile.words = self.room = <int32_t*>(self.scratch.data + stage + packed)

    cdef bint advance(self) noexcept nogil:
        # Loads the next tile. False at the end, or at streams that do not suit one.
        cdef Py_ssize_t step = self.source.simd.width, width
        cdef Py_ssize_t extent = self.source.across.shape[self.source.across.ndim - 1]
        self.first += self.count
        self.count = min(self.stop - self.first, step)
        if self.count == 0 or not self.source.vectors:
            return False
        if not self.columns:
            return load_rows(
                self.source, self.first, self.count, &self.tile, self.room,
                self.room + (min(self.source.along.size, ROW_LIMIT) + 16) * step,
            )
        if self.first == self.panel_stop:
            width = min(
                self.stop - self.first, self.tile.pitch // step * step, extent - self.first % extent
            )
            self.panel_start, self.panel_stop = self.first, self.first + width
            if load_columns(
                self.source, self.first, width, False, &self.tile, self.room, self.scratch.data
            ) == DOUBTFUL:
                return False
        self.count = min(self.panel_stop - self.first, step)
        self.tile.words = self.room + (self.first - self.panel_start)
        return True

    cdef bint is_finished(self) noexcept nogil:
        return self.first == self.stop
