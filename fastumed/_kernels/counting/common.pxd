# Types and constants that every kernel shares.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t, uintptr_t


cdef extern from "simd/compiler.h" nogil:
    void prefetch "fu_prefetch"(const void* address)
    int highest_bit "fu_highest_bit"(uint64_t word)
    int lowest_bit "fu_lowest_bit"(uint64_t word)


cdef extern from "simd/simd.h" nogil:
    enum:
        SATURATED "FU_SATURATED"
        ABSENT "FU_ABSENT"
        PLAIN "FU_PLAIN"
        SOME_ABSENT "FU_SOME_ABSENT"
        SOME_SATURATED "FU_SOME_SATURATED"
        DOUBTFUL "FU_DOUBTFUL"
        LONGEST_BYTES "FU_LONGEST_BYTES"
        FULL_BYTE "FU_FULL_BYTE"
        MAX_WIDTH "FU_MAX_WIDTH"
        MAX_COUNTED "FU_MAX_COUNTED"
        GROUP "FU_GROUP"
        BATCH "FU_BATCH"
        RUN "FU_RUN"
        DEGREE "FU_DEGREE"
        QUARTERED "FU_QUARTERED"
        EXPOSED_AT_ONCE "FU_EXPOSED"
        U8 "FU_U8"
        U16 "FU_U16"
        U32 "FU_U32"
        U64 "FU_U64"
        I8 "FU_I8"
        I16 "FU_I16"
        I32 "FU_I32"
        I64 "FU_I64"
        BOOLEAN_KIND "FU_BOOL"
        F32 "FU_F32"
        F64 "FU_F64"
        F16 "FU_F16"
        VECTOR_KINDS "FU_VECTOR_KINDS"

    ctypedef struct Format "fu_format":
        int kind
        int itemsize
        bint swapped
        bint doubts_nan

    ctypedef struct Lanes "fu_lanes":
        int32_t k[MAX_WIDTH]
        int32_t below[MAX_WIDTH]
        int32_t equal[MAX_WIDTH]
        int32_t n[MAX_WIDTH]

    ctypedef struct Ahead "fu_ahead":
        uintptr_t next
        uintptr_t last
        uintptr_t step
        uintptr_t span
        uintptr_t shift
        Py_ssize_t lines

    ctypedef struct Tile "fu_tile":
        const int32_t* words
        void* packed
        Py_ssize_t length
        Py_ssize_t pitch
        bint has_absent
        bint fits_bytes
        int shift
        int bits
        Ahead ahead

    ctypedef struct Points "fu_points":
        double k[BATCH]
        double mean[BATCH]
        double dispersion[BATCH]

    ctypedef struct PoissonCell "fu_poisson_cell":
        double start
        double scale
        double polynomials[DEGREE][2]

    ctypedef struct ExposedFit "fu_exposed_fit":
        double theta
        double variance
        double dispersion
        double total

    ctypedef struct Exposures "fu_exposed":
        const double* x
        const double* e
        Py_ssize_t n
        ExposedFit* out

    ctypedef struct Outward "fu_outward":
        double low[MAX_WIDTH]
        double median[MAX_WIDTH]
        double high[MAX_WIDTH]
        double present[MAX_WIDTH]
        double given[MAX_WIDTH]
        double n[MAX_WIDTH]
        double sum[MAX_WIDTH]
        double squares[MAX_WIDTH]
        double is_open[MAX_WIDTH]
        double kept[MAX_WIDTH]
        double mean[MAX_WIDTH]
        double dispersion[MAX_WIDTH]

    ctypedef struct OutwardStream "fu_outward_stream":
        double* x
        double* e
        double* kept
        Py_ssize_t n
        double lower
        double upper
        double typical
        double trials
        double given
        double z
        bint is_cautious
        double rate
        double parameter
        double count
        double exposure

    ctypedef struct Simd "fu_simd":
        const char* name
        int lanes
        int width
        int (*narrow)(
            const Format*, const void*, const uint8_t*, Py_ssize_t, int32_t*, Ahead*
        ) noexcept nogil
        void (*transpose)(const int32_t*, Py_ssize_t, int32_t*, Ahead*) noexcept nogil
        int (*tile_cells)(Tile*, const int32_t*, Lanes*) noexcept nogil
        int (*narrow_bytes)(
            const Format*, const void*, const uint8_t*, Py_ssize_t, void*, Py_ssize_t, Ahead*
        ) noexcept nogil
        void (*transpose_bytes)(const void*, Tile*) noexcept nogil
        bint (*byte_cells)(Tile*, bint, Lanes*, uint64_t*, int) noexcept nogil
        void (*count_under)(
            const int32_t*, Py_ssize_t, int32_t, int, Ahead*, int64_t*
        ) noexcept nogil
        void (*masses)(Points*, int, double*, double*) noexcept nogil
        void (*tail_runs)(Points*, int, int, double*) noexcept nogil
        void (*flag)(
            const int32_t*, const int32_t*, const int32_t*, Py_ssize_t, bint, uint8_t*, Ahead*
        ) noexcept nogil
        void (*repeat)(const int32_t*, Py_ssize_t, Py_ssize_t, int32_t*, Ahead*) noexcept nogil
        double (*sum_ramps)(const double*, const double*, Py_ssize_t, double) noexcept nogil
        void (*sum_kept)(Tile*, const int32_t*, const int32_t*, int32_t*, int32_t*) noexcept nogil
        void (*sum_kept_bytes)(
            const void*, Py_ssize_t, const int32_t*, const int32_t*, int32_t*, int32_t*
        ) noexcept nogil
        void (*poisson_exposed)(
            const PoissonCell*, Py_ssize_t, const Exposures*, int, double*
        ) noexcept nogil
        void (*sort_tile)(Tile*, Lanes*) noexcept nogil
        void (*open_cores)(Outward*, int) noexcept nogil
        bint (*widen)(Outward*, int, double, bint) noexcept nogil
        bint (*sum_outward)(Tile*, Outward*) noexcept nogil
        void (*outward_exposed)(OutwardStream*) noexcept nogil
        void (*thicken)(double*, const double*, int) noexcept nogil

    const Simd* supported_simd "fu_simd_supported"(int index)
    int runs_in_turns "fu_runs_in_turns"()


# A value, and how many of a stream's n values lie under it and at it.
# In Python, a row of an (n, 4) int64 array.
cdef struct Cell:
    uint64_t k
    int64_t below
    int64_t equal
    int64_t n


# A stretch of one stream with a constant stride.
cdef struct Run:
    const char* data
    const uint8_t* mask
    Py_ssize_t count
    Py_ssize_t stride
    Py_ssize_t mask_stride


# What reading a stream met, as bits.
cdef enum:
    MISSING = 1  # a NaN or a null
    CLIPPED = 2  # a float of 2**64 or more, read as 2**64 - 1
    INVALID = 4  # no count


cdef inline Ahead read_ahead(
    const char* data, Py_ssize_t skip, Py_ssize_t run_bytes, Py_ssize_t stride, Py_ssize_t runs,
    int turns,
) noexcept nogil:
    # Memory serves several pages at once faster than one, so the runs take turns, and
    # a single one is cut into pages. More than `turns` runs at once are slower again.
    cdef uintptr_t first = <uintptr_t>data + <uintptr_t>skip, span
    if runs == 1:
        runs = min(max(run_bytes // 4096, 1), 16, turns)
        run_bytes = stride = (run_bytes + 64 * runs - 1) // (64 * runs) * 64
    cdef Py_ssize_t lines = (run_bytes + 63) // 64
    if runs <= turns:
        span = <uintptr_t>stride * <uintptr_t>(runs - 1)
        return Ahead(first, first + span, stride, span, 64, runs * lines)
    span = 64 * (lines - 1)
    return Ahead(first, first + span, 64, span, stride, runs * lines)


cdef inline void leave_unanswered(Cell* cell, int reason) noexcept nogil:
    # equal == 0 marks the cell; below holds why: MISSING, CLIPPED or 0 for empty.
    cell.k = 0
    cell.below = reason
    cell.equal = 0


cdef inline void apply_flags(Cell* cell, int flags) noexcept nogil:
    if cell.n == 0:
        leave_unanswered(cell, 0)
    elif flags & MISSING:
        leave_unanswered(cell, MISSING)
    elif flags & CLIPPED and cell.k == <uint64_t>-1:
        leave_unanswered(cell, CLIPPED)


cdef inline double cell_offset(const Cell* cell) noexcept nogil:
    # umed - k, in (-1/2, 1/2].
    return <double>(cell.n - 2 * cell.below - cell.equal) / (2.0 * cell.equal)


# The ranks, among n values, at which the core of an outward fit starts and ends. A fifth lies
# between one day of the week and two, so quiet weekends are in every sample's core.
cdef inline int64_t lower_rank(int64_t n) noexcept nogil:
    return (n + 4) // 5


cdef inline int64_t upper_rank(int64_t n) noexcept nogil:
    return n - n // 4


cdef inline int check_shape(bint agrees) except -1:
    if not agrees:
        raise ValueError("the kernel's arrays do not agree in shape")
    return 0
