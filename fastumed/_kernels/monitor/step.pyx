"""Takes tiles of streams through a run of ticks. The step itself is in simd/monitor.h."""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uintptr_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from ..counting.common cimport check_shape
from ..counting.source cimport current_simd
from .watch cimport MOST_SEASONS, WATCHED, BoxRow, Ring, Simd, Tick, Watch, WatchedRow

cdef extern from "simd/compiler.h" nogil:
    void store_far "fu_store_far"(float* to, const float* source, size_t count)
    void settle "fu_settle"()

cdef extern from "simd/watch.h" nogil:
    int rows_of_tile "fu_rows_of_tile"(int seasons)
    enum:
        FU_FIRST_SEASON, FU_ROWS_OF_SEASON, FU_SHORT_BOX_ROWS, FU_LONG_BOX_ROWS, FU_GENERATIONS
        FU_SHORT_VISITS, FU_LONG_VISITS, FU_SPIKE, FU_DIP, FU_RISE, FU_FALL
        FU_RECOVERED, FU_ACCEPTED, FU_REPLACED, FU_TROUBLED, FU_NEW_PEAK, FU_DRIFTED, FU_WEEKS_KEPT

cdef extern from "simd/constants.h":
    """
    #define FU_NAME(name) #name " "
    #define FU_ROW(name, value, kind, reason) #name "|" #value "|" #kind "|" reason "\\n"
    """
    const char* STREAM_NAMES "FU_STREAM_FIELDS(FU_NAME)"
    const char* SEASONAL_NAMES "FU_SEASONAL_FIELDS(FU_NAME)"
    const char* SEASON_NAMES "FU_SEASON_FIELDS(FU_NAME)"
    const char* TABLE "FU_CONSTANTS(FU_ROW)"

cdef enum:
    LARGEST_TILE = (FU_FIRST_SEASON + FU_ROWS_OF_SEASON * MOST_SEASONS) * WATCHED

TILE_WIDTH, SEASONS, GENERATIONS = WATCHED, MOST_SEASONS, FU_GENERATIONS
BOX_ROWS, BOX_VISITS = (FU_SHORT_BOX_ROWS, FU_LONG_BOX_ROWS), (FU_SHORT_VISITS, FU_LONG_VISITS)
FIRST_OUTCOME, TROUBLED, NEW_PEAK, DRIFTED = FU_RECOVERED, FU_TROUBLED, FU_NEW_PEAK, FU_DRIFTED
WEEKS_KEPT = FU_WEEKS_KEPT
KIND_CODES = {"spike": FU_SPIKE, "dip": FU_DIP, "rise": FU_RISE, "fall": FU_FALL}
OUTCOME_CODES = {"recovered": FU_RECOVERED, "accepted": FU_ACCEPTED, "replaced": FU_REPLACED}
STREAM_FIELDS, SEASONAL_FIELDS = STREAM_NAMES.decode().split(), SEASONAL_NAMES.decode().split()
SEASON_FIELDS = SEASON_NAMES.decode().split()
CONSTANT_TABLE = [tuple(row.split("|")) for row in TABLE.decode().splitlines()]

# What a tick reports of one stream.
cdef struct Event:
    int64_t tick
    int64_t slot
    double count
    float expected
    float score
    float excess
    int news

cdef struct Events:
    Event* items
    Py_ssize_t used
    Py_ssize_t room

cdef Event any_event
EVENT = np.asarray(<Event[:1]>&any_event).dtype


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
cdef class TickRun:
    """Some ticks of all the streams, whose tiles may be advanced on several threads.

    `ticks` is a `TickPlan` of plan.py. Its `rows`, and `columns`, say where a tick and a slot
    lie in the counts and exposures, or -1 if nowhere; the count is then `fill`, and the exposure
    the tick's own. Without `columns`, the slots are the columns. `rings` has a list of boxes for
    each season, and those whose visits end are written to.
    """

    cdef Watch watch
    cdef const Simd* simd
    cdef const double[:, :] counts, exposures
    cdef const int64_t[::1] rows, stamps, weeks, columns
    cdef const int64_t[:, ::1] left, entered
    cdef const uint8_t[:, ::1] turns, wraps
    cdef const float[::1] elapsed, offsets, tick_exposures
    cdef double fill
    cdef Py_ssize_t slots, tiles
    cdef Ring rings[MOST_SEASONS]
    cdef list kept_alive
    cdef bint exposed, in_order

    def __init__(self, watch, box_steps, ticks, rings, counts, exposures, columns, fill):
        self.watch, self.simd, self.fill = watch, <const Simd*>current_simd(), fill
        self.weeks, self.wraps = ticks.weeks, ticks.wraps.view("u1")
        self.rows, self.stamps, self.elapsed = ticks.rows, ticks.stamps, ticks.elapsed
        self.left, self.entered, self.turns = ticks.left, ticks.entered, ticks.turns.view("u1")
        self.offsets, self.tick_exposures, self.counts = ticks.offsets, ticks.exposures, counts
        self.exposed, self.in_order = exposures is not None, columns is None
        self.slots = self.counts.shape[1]
        check_shape(self.watch.seasons == len(box_steps) == len(rings) <= MOST_SEASONS)
        check_shape(all([len(part) == len(ticks.rows) for part in ticks]))
        check_shape(ticks.rows.max(initial=-1) < len(counts))
        for part in (ticks.left, ticks.entered, ticks.turns, ticks.wraps):
            check_shape(part.shape[1] == self.watch.seasons)
        if self.exposed:
            check_shape(exposures.shape == counts.shape)
            self.exposures = exposures
        if not self.in_order:
            check_shape(columns.max(initial=-1) < self.slots)
            self.columns, self.slots = columns, len(columns)
        self.tiles, self.kept_alive = (self.slots + WATCHED - 1) // WATCHED, []
        for season in range(self.watch.seasons):
            self.find_ring(season, tuple(rings[season]), box_steps[season])

    cdef int find_ring(self, int season, tuple boxes, float steps) except -1:
        cdef Py_ssize_t step, box, size = len(boxes)
        cdef Py_ssize_t needed = self.tiles * BOX_ROWS[season > 0] * sizeof(BoxRow)
        cdef uintptr_t[::1] addresses = np.empty(size, np.uintp)
        cdef Py_buffer view
        cdef bint is_enough
        self.kept_alive += [boxes, addresses]
        for box in range(size):  # a typed memoryview of each would double a small tick's time
            PyObject_GetBuffer(boxes[box], &view, PyBUF_WRITABLE)
            addresses[box], is_enough = <uintptr_t>view.buf, view.len >= needed
            PyBuffer_Release(&view)
            check_shape(is_enough)
        for step in range(self.rows.shape[0]):
            check_shape(0 <= self.left[step, season] < size)
            check_shape(0 <= self.entered[step, season] < size)
        self.rings[season].boxes = <BoxRow**>&addresses[0]
        self.rings[season].size, self.rings[season].steps = <int>size, steps
        return 0

    cdef inline Py_ssize_t column_of(self, Py_ssize_t slot) noexcept nogil:
        return -1 if slot >= self.slots else slot if self.in_order else self.columns[slot]

    cdef void read(self, Py_ssize_t step, Py_ssize_t first, Tick* tick) noexcept nogil:
        cdef Py_ssize_t i, column, row = self.rows[step]
        cdef float exposure = self.tick_exposures[step]
        tick.offset, tick.elapsed = self.offsets[step], self.elapsed[step]
        tick.time, tick.weeks = self.stamps[step], <int>self.weeks[step]
        for i in range(WATCHED):
            tick.exposure[i] = exposure
        if row >= 0 and self.in_order and first + WATCHED <= self.slots:
            narrow_row(&self.counts[row, first], self.counts.strides[1], tick.count)
            if self.exposed:
                narrow_row(&self.exposures[row, first], self.exposures.strides[1], tick.exposure)
            return
        for i in range(WATCHED):
            column = self.column_of(first + i)
            tick.count[i] = <float>self.fill if first + i < self.slots else NAN
            if row >= 0 and column >= 0:
                tick.count[i] = <float>self.counts[row, column]
                if self.exposed:
                    tick.exposure[i] = <float>self.exposures[row, column]

    cdef void turn(self, Py_ssize_t step, WatchedRow* state, Ring* rings) noexcept nogil:
        cdef bint any_turns = False
        cdef int season
        for season in range(self.watch.seasons):
            rings[season].left = <int>self.left[step, season]
            rings[season].entered = <int>self.entered[step, season]
            rings[season].turns = self.turns[step, season]
            rings[season].wraps = self.wraps[step, season]
            any_turns |= rings[season].turns
        if any_turns:
            self.simd.turn_rings(state, &self.watch, rings)

    cdef int report(
        self, Py_ssize_t step, Py_ssize_t first, const Tick* tick, Events* events
    ) except -1 nogil:
        cdef Py_ssize_t i, column, row = self.rows[step]
        cdef Event* grown
        if events.used + WATCHED > events.room:
            events.room = 2 * events.room + WATCHED
            grown = <Event*>realloc(events.items, events.room * sizeof(Event))
            if grown == NULL:
                with gil:
                    raise MemoryError
            events.items = grown
        for i in range(WATCHED):
            if tick.news[i]:
                column = self.column_of(first + i)
                events.items[events.used] = Event(
                    step, first + i, self.counts[row, column] if min(row, column) >= 0 else 0,
                    tick.due[i], tick.score[i], tick.excess[i], tick.news[i],
                )
                events.used += 1
        return 0

    cdef void write_band(
        self, Py_ssize_t step, Py_ssize_t first, const Tick* tick, double[:, :, :] bands
    ) noexcept nogil:
        cdef Py_ssize_t i, column, row = self.rows[step]
        cdef double blank
        for i in range(WATCHED if row >= 0 else 0):
            column = self.column_of(first + i)
            if column >= 0:
                blank = 0 if tick.exposure[i] > 0 else NAN
                bands[0, row, column] = tick.expected[i] + blank
                bands[1, row, column] = tick.low[i] + blank
                bands[2, row, column] = tick.high[i] + blank

    def advance(
        self, const float[:, :, ::1] before, float[:, :, ::1] after, Py_ssize_t start,
        Py_ssize_t stop, const float[:, ::1] newcomers, double[:, :, :] bands=None,
        float[:, ::1] first_states=None,
    ):
        """Take some tiles from `before` to `after`, and return the events.

        For each tick, `newcomers` has the fields that a stream takes if it expires then, and
        `first_states` takes those of the first slot. `bands` takes the expectation and the two
        limits of each count.
        """
        cdef Py_ssize_t fields = rows_of_tile(self.watch.seasons), ticks = self.rows.shape[0]
        cdef Py_ssize_t size = fields * sizeof(WatchedRow), tile, step, i, first
        cdef Events events = Events(NULL, 0, 0)
        cdef WatchedRow* state
        # One tile is stored while the next is worked on, so there is room for two.
        cdef float room_for_two[2 * LARGEST_TILE + 16]
        cdef float* in_work = <float*>((<uintptr_t>&room_for_two[0] + 63) & ~<uintptr_t>63)
        cdef Tick tick
        cdef Ring tile_rings[MOST_SEASONS]
        cdef bint writes_bands = bands is not None, records = first_states is not None
        check_shape(0 <= start <= stop <= min(before.shape[0], after.shape[0], self.tiles))
        check_shape(before.shape[1] == after.shape[1] == newcomers.shape[1] == fields)
        check_shape(before.shape[2] == after.shape[2] == WATCHED and newcomers.shape[0] == ticks)
        if start == stop or not ticks:
            return b""
        check_shape(<uintptr_t>&after[0, 0, 0] % 64 == 0)
        for i in range(2 * writes_bands):
            check_shape(bands.shape[0] == 3 and bands.shape[1 + i] == self.counts.shape[i])
        if records:
            check_shape(first_states.shape[0] == ticks and first_states.shape[1] == fields)
        tick.last = NULL
        try:
            with nogil:
                for tile in range(start, stop):
                    first, state = tile * WATCHED, <WatchedRow*>(in_work + tile % 2 * LARGEST_TILE)
                    memcpy(state, &before[tile, 0, 0], size)
                    tick.next = <uintptr_t>&before[tile, 0, 0] + size
                    for i in range(self.watch.seasons):
                        tile_rings[i] = self.rings[i]
                        tile_rings[i].row = tile * (FU_LONG_BOX_ROWS if i else FU_SHORT_BOX_ROWS)
                    for step in range(ticks):
                        if step:
                            tick.next, tick.last = 0, NULL
                        self.turn(step, state, tile_rings)
                        self.read(step, first, &tick)
                        tick.newcomer = &newcomers[step, 0]
                        if self.simd.watch_tick(state, &self.watch, &tick):
                            self.report(step, first, &tick, &events)
                        if writes_bands:
                            self.write_band(step, first, &tick, bands)
                        for i in range(fields if records else 0):
                            first_states[step, i] = state[i][0]
                    tick.last, tick.place = <float*>state, &after[tile, 0, 0]
                store_far(tick.place, tick.last, fields * WATCHED)
                settle()
            return (<char*>events.items)[:events.used * sizeof(Event)] if events.used else b""
        finally:
            free(events.items)
