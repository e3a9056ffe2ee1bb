"""Takes tiles of streams through a run of ticks. The step itself is in simd/monitor.h."""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t, uintptr_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from ..counting.common cimport (
    DIP_HABIT, FIELDS, MOST_SEASONS, RING_FIELDS, SEASON_FIELDS, SEEN, SIDE, SPIKE_HABIT, WATCHED,
    Passage, WatchedRow, Simd, Tick, Watch, check_shape,
)
from ..counting.source cimport current_simd

cdef extern from "simd/compiler.h" nogil:
    void store_far "fu_store_far"(float* to, const float* source, size_t count)
    void settle "fu_settle"()

cdef enum:
    LARGEST_TILE = (FIELDS + SEASON_FIELDS * MOST_SEASONS) * WATCHED

LANES, STREAM_ROWS, SEASON_ROWS, RING_ROWS = WATCHED, FIELDS, SEASON_FIELDS, RING_FIELDS
SEEN_ROW, SIDE_ROW, SEASONS = SEEN, SIDE, MOST_SEASONS

cdef struct Event:
    int64_t tick
    int64_t slot
    double count
    float expected
    float score
    int64_t found


cdef inline void narrow_row(const double* values, Py_ssize_t stride, float* out) noexcept nogil:
    cdef Py_ssize_t i
    if stride == sizeof(double):  # apart, so that it is vectorised
        for i in range(WATCHED):
            out[i] = <float>values[i]
    else:
        for i in range(WATCHED):
            out[i] = <float>(<const double*>(<const char*>values + i * stride))[0]


@cython.final
@cython.auto_pickle(False)
cdef class Run:
    """Some ticks of all the streams, whose tiles may be advanced on several threads.

    `rows` and `columns` say where a tick and a slot lie in the counts and exposures, or -1 if
    nowhere; the count is then `fill`. Without `columns`, the slots are the columns. `boxes` has
    each season's box at the tick before the run, and then at each of its own.
    """

    cdef Watch watch
    cdef const Simd* simd
    cdef const double[:, :] counts, exposures
    cdef const int64_t[::1] rows, columns, sizes
    cdef const int64_t[:, ::1] boxes
    cdef const float[:, ::1] offsets
    cdef const float[::1] widths
    cdef double fill
    cdef Py_ssize_t streams
    cdef bint exposed, shared, in_order

    def __init__(
        self, constants, sizes, widths, boxes, offsets, counts, exposures, rows, columns, fill
    ):
        cdef Py_ssize_t i, season
        self.watch, self.simd, self.fill = constants, current_simd(), fill
        self.sizes, self.widths, self.boxes, self.offsets = sizes, widths, boxes, offsets
        self.counts, self.rows = counts, rows
        self.exposed, self.in_order = exposures is not None, columns is None
        self.streams = self.counts.shape[1]
        check_shape(self.watch.seasons == len(sizes) == len(widths) <= MOST_SEASONS)
        check_shape(boxes.shape == (len(rows) + 1, len(sizes)))
        check_shape(offsets.shape == (len(rows), len(sizes)))
        for i in range(self.rows.shape[0] + 1):
            check_shape(i == 0 or self.rows[i - 1] < self.counts.shape[0])
            for season in range(self.watch.seasons):
                check_shape(0 <= self.boxes[i, season] < self.sizes[season])
        if self.exposed:
            check_shape(exposures.shape == counts.shape)
            self.exposures = exposures
            self.shared = exposures.strides[1] == 0 and self.streams > 0
        if not self.in_order:
            check_shape(columns.max(initial=-1) < self.streams)
            self.columns, self.streams = columns, len(columns)

    cdef inline Py_ssize_t column_of(self, Py_ssize_t slot) noexcept nogil:
        return -1 if slot >= self.streams else slot if self.in_order else self.columns[slot]

    cdef void read(self, Py_ssize_t row, Py_ssize_t first, Tick* tick) noexcept nogil:
        cdef Py_ssize_t i, column
        cdef float unknown = 0 if self.exposed else 1
        if row >= 0 and self.in_order and first + WATCHED <= self.streams:
            narrow_row(&self.counts[row, first], self.counts.strides[1], tick.count)
            if self.exposed:
                narrow_row(&self.exposures[row, first], self.exposures.strides[1], tick.exposure)
            else:
                for i in range(WATCHED):
                    tick.exposure[i] = 1
            return
        if row >= 0 and self.shared:
            unknown = <float>self.exposures[row, 0]
        for i in range(WATCHED):
            column = self.column_of(first + i)
            tick.count[i] = <float>self.fill if first + i < self.streams else NAN
            tick.exposure[i] = unknown
            if row >= 0 and column >= 0:
                tick.count[i] = <float>self.counts[row, column]
                if self.exposed:
                    tick.exposure[i] = <float>self.exposures[row, column]

    cdef void turn(
        self, Py_ssize_t step, WatchedRow* state, float* rings, Py_ssize_t pitch
    ) noexcept nogil:
        # The longest season goes first, while the others still forecast the box that it leaves.
        cdef Passage passage
        cdef Py_ssize_t season, i, size, box, start = 0
        for season in range(self.watch.seasons):
            start += RING_FIELDS + self.sizes[season]
        for season in range(self.watch.seasons - 1, -1, -1):
            size, box = self.sizes[season], self.boxes[step + 1, season]
            start -= RING_FIELDS + size
            if box == self.boxes[step, season]:
                continue
            for i in range(RING_FIELDS):
                passage.fields[i] = rings + (start + i) * pitch
            passage.rates[0] = rings + (start + RING_FIELDS + self.boxes[step, season]) * pitch
            for i in range(3):
                passage.rates[1 + i] = rings + (
                    start + RING_FIELDS + (box + size + i - 1) % size
                ) * pitch
            passage.boxes, passage.steps, passage.season = size, self.widths[season], season
            self.simd.pass_box(state, &self.watch, &passage)

    def advance(
        self, const float[:, :, ::1] before, float[:, :, ::1] after, float[:, ::1] rings,
        Py_ssize_t start, Py_ssize_t stop, float[:, :, ::1] trace=None,
    ):
        """Take some tiles from `before` to `after`, and their rings in place. Returns the events.

        For each tick, `trace` takes the rates, the dispersions, and the habits of spikes and dips.
        """
        cdef Py_ssize_t fields = FIELDS + SEASON_FIELDS * self.watch.seasons
        cdef Py_ssize_t tile, step, i, first, column, row, used = 0, room = 0
        cdef Py_ssize_t size = fields * sizeof(WatchedRow), ticks = self.rows.shape[0]
        cdef Event* events = NULL
        cdef Event* grown
        cdef WatchedRow* state
        cdef float room_for_two[2 * LARGEST_TILE + 16]
        cdef float* in_work = <float*>((<uintptr_t>&room_for_two[0] + 63) & ~<uintptr_t>63)
        cdef Tick tick
        cdef bint traced = trace is not None
        check_shape(0 <= start <= stop <= min(before.shape[0], after.shape[0]))
        check_shape(before.shape[1] == after.shape[1] == fields)
        check_shape(before.shape[2] == after.shape[2] == WATCHED)
        check_shape(rings.shape[0] == RING_FIELDS * self.watch.seasons + sum(self.sizes))
        check_shape(rings.shape[1] >= stop * WATCHED)
        if start == stop or not ticks:
            return b""
        check_shape(<uintptr_t>&after[0, 0, 0] % 64 == 0)
        tick.last = NULL
        if traced:
            check_shape(trace.shape[0] == ticks and trace.shape[1] == 4)
            check_shape(trace.shape[2] >= stop * WATCHED)
        try:
            with nogil:
                for tile in range(start, stop):
                    first, state = tile * WATCHED, <WatchedRow*>(in_work + tile % 2 * LARGEST_TILE)
                    memcpy(state, &before[tile, 0, 0], size)
                    tick.next = <uintptr_t>&before[tile, 0, 0] + size
                    for step in range(ticks):
                        if step:
                            tick.next, tick.last = 0, NULL
                        if self.watch.seasons:
                            self.turn(step, state, &rings[0, first], rings.shape[1])
                        for i in range(self.watch.seasons):
                            tick.offsets[i] = self.offsets[step, i]
                        row = self.rows[step]
                        self.read(row, first, &tick)
                        if traced:
                            memcpy(&trace[step, 2, first], state[SPIKE_HABIT], sizeof(WatchedRow))
                            memcpy(&trace[step, 3, first], state[DIP_HABIT], sizeof(WatchedRow))
                        if self.simd.watch_tick(state, &self.watch, &tick):
                            if used + WATCHED > room:
                                room = 2 * room + WATCHED
                                grown = <Event*>realloc(events, room * sizeof(Event))
                                if grown == NULL:
                                    with gil:
                                        raise MemoryError
                                events = grown
                            for i in range(WATCHED):
                                if tick.found[i]:
                                    column = self.column_of(first + i)
                                    events[used] = Event(
                                        step, first + i,
                                        self.counts[row, column] if min(row, column) >= 0 else 0,
                                        tick.mean[i], tick.score[i], tick.found[i],
                                    )
                                    used += 1
                        if traced:
                            memcpy(&trace[step, 0, first], tick.rate, sizeof(WatchedRow))
                            memcpy(&trace[step, 1, first], tick.dispersion, sizeof(WatchedRow))
                    tick.last, tick.place = <float*>state, &after[tile, 0, 0]
                store_far(tick.place, tick.last, fields * WATCHED)
                settle()
            return (<char*>events)[:used * sizeof(Event)] if used else b""
        finally:
            free(events)
