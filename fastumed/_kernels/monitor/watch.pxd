# The types of simd/watch.h, which says what their members are.

from libc.stdint cimport int32_t, int64_t, uint16_t, uintptr_t


cdef extern from "simd/simd.h" nogil:
    enum:
        WATCHED "FU_WATCHED"
        MOST_SEASONS "FU_MOST_SEASONS"

    ctypedef float WatchedRow "fu_row"[WATCHED]

    ctypedef uint16_t BoxRow "fu_box_row"[WATCHED]

    ctypedef struct Ring "fu_ring":
        BoxRow** boxes
        Py_ssize_t row
        int size
        float steps
        int left
        int entered
        int turns
        int wraps

    ctypedef struct Watch "fu_watch":
        float threshold
        float value_threshold
        float min_change
        float min_excess
        float expire
        float memory
        float slow_memory
        float quick_memory
        float habit_decay
        float quiet
        float patience
        float silence
        float week
        float unreported_side
        int seasons
        int visits
        bint zeros_are_absent

    ctypedef struct Tick "fu_tick":
        float count[WATCHED]
        float exposure[WATCHED]
        float offset
        float elapsed
        int weeks
        int64_t time
        const float* newcomer
        float expected[WATCHED]
        float low[WATCHED]
        float high[WATCHED]
        float due[WATCHED]
        float score[WATCHED]
        float excess[WATCHED]
        int32_t news[WATCHED]
        uintptr_t next
        const float* last
        float* place

    # The monitor's part of the table of vector functions.
    ctypedef struct Simd "fu_simd":
        int32_t (*watch_tick)(WatchedRow*, const Watch*, Tick*) noexcept nogil
        void (*turn_rings)(WatchedRow*, const Watch*, const Ring*) noexcept nogil
