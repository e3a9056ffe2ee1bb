"""Streams in memory, checked as they are read.

A Source describes an array without copying it: some axes run across the streams
and the rest along them, or else `starts` and `stops` cut a flat array. Every
kernel reads through it, so each takes any dtype, byte order, stride and mask.
"""

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from .common cimport (
    ABSENT, BOOLEAN_KIND, CLIPPED, F16, F32, F64, I8, I64, INVALID, MISSING, SATURATED, U8, U64,
    VECTOR_KINDS, Ahead, Run, Simd, check_shape, highest_bit, runs_in_turns, supported_simd,
)
from .validity cimport LEFT_OUT, LONG_DOUBLE, STAGE, convert_kind

cdef enum:
    FEW = 32  # up to here, setting up a general read costs more than the read

MASK_CODES = MISSING, CLIPPED, INVALID, LEFT_OUT

cdef const Simd* simd = supported_simd(0)
cdef int turns = runs_in_turns()


cdef const Simd* current_simd() noexcept nogil:
    return simd


def instruction_sets():
    """The names of the instruction sets that this CPU runs, best first."""
    names = []
    while supported_simd(len(names)) != NULL:
        names.append(supported_simd(len(names)).name.decode())
    return names


def instruction_set():
    """The name of the instruction set in use."""
    return simd.name.decode()


def use_instruction_set(name):
    """Switch to another instruction set. Sources already made keep theirs."""
    global simd
    simd = supported_simd(instruction_sets().index(name))


class Refused(Exception):
    """A kernel met a value that it may not use. The caller finds and names it."""


cdef inline void copy_items(const Run* run, size_t size, char* out) noexcept nogil:
    cdef Py_ssize_t i, stride = run.stride
    cdef const char* data = run.data
    for i in range(run.count):
        memcpy(out + i * size, data + i * stride, size)


cdef const char* swap_items(
    const char* items, Py_ssize_t count, Py_ssize_t size, char* out
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(size):
            out[i * size + j] = items[i * size + size - 1 - j]
    return out


cdef int describe(Axes* axes, shape, strides, mask_strides) except -1:
    # Merges neighbours that are evenly spaced, so that runs are long.
    cdef Py_ssize_t extent, stride, mask_stride
    cdef int last = -1
    axes.size = 1
    axes.shape[0] = 1
    axes.stride[0] = axes.mask_stride[0] = 0
    for extent, stride, mask_stride in zip(shape, strides, mask_strides):
        axes.size *= extent
        if extent <= 1:
            continue
        if (
            last >= 0
            and axes.stride[last] == extent * stride
            and axes.mask_stride[last] == extent * mask_stride
        ):
            extent *= axes.shape[last]
        else:
            last += 1
        axes.shape[last] = extent
        axes.stride[last] = stride
        axes.mask_stride[last] = mask_stride
    axes.ndim = max(last + 1, 1)
    return 0


cdef inline Py_ssize_t advance(
    const Axes* axes, int64_t index, const char** data, const uint8_t** mask
) noexcept nogil:
    # Moves both pointers to a flat index, and returns its place on the last axis.
    cdef int axis
    cdef Py_ssize_t place, last = 0
    for axis in range(axes.ndim - 1, -1, -1):
        place = index
        if axis:
            place = index % axes.shape[axis]
            index //= axes.shape[axis]
        if axis == axes.ndim - 1:
            last = place
        data[0] += place * axes.stride[axis]
        if mask[0] != NULL:
            mask[0] += place * axes.mask_stride[axis]
    return last


cdef uintptr_t address(array) except? 0:
    # The caller keeps the array, and so its memory, alive.
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef uintptr_t start = <uintptr_t>view.buf
    PyBuffer_Release(&view)
    return start


@cython.final
@cython.auto_pickle(False)
cdef class Source:
    """`values`, whose first `n_across` axes index the streams.

    `mask` marks entries to leave out, or nulls if `mask_is_missing`; one of uint8
    holds each entry's own flags. With `starts` and `stops`,
    `values` is flat and they bound each stream.
    """

    def __init__(
        self, values, mask, bint mask_is_missing, int n_across, str nan_policy,
        const int64_t[::1] starts=None, const int64_t[::1] stops=None,
    ):
        cdef Py_ssize_t i
        dtype, shape, strides = values.dtype, values.shape, values.strides
        self.owners = (values, mask, starts, stops)
        self.format.itemsize = dtype.itemsize
        if dtype.kind == "f":
            self.format.kind = {2: F16, 4: F32, 8: F64}.get(self.format.itemsize, LONG_DOUBLE)
        elif dtype.kind == "b":
            self.format.kind = BOOLEAN_KIND
        elif dtype.kind in "ui":
            self.format.kind = (I8 if dtype.kind == "i" else U8) + highest_bit(self.format.itemsize)
        else:
            raise TypeError(f"cannot read counts of dtype {dtype}")
        self.format.swapped = not dtype.isnative
        self.aligned = values.flags.aligned
        self.has_gaps = self.format.kind >= F32 or mask is not None
        self.simd, self.turns = simd, turns
        self.data = <const char*>address(values)
        mask_strides = strides
        if mask is not None:
            if mask.shape != shape or mask.itemsize != 1:
                raise ValueError("the mask must be boolean and shaped like the values")
            self.mask = <const uint8_t*>address(mask)
            mask_strides = mask.strides
        self.mask_flags = MISSING if mask_is_missing else LEFT_OUT
        if mask is not None and mask.dtype.kind == "u":
            self.mask_flags = 0
        self.kept_flags = CLIPPED | (MISSING if nan_policy == "propagate" else 0)
        self.refused_flags = INVALID | (MISSING if nan_policy == "raise" else 0)
        self.vectors = self.format.kind < VECTOR_KINDS and self.mask_flags != 0
        if mask is not None and self.mask_flags == LEFT_OUT:
            self.format.doubts_nan = self.format.kind >= F32 and nan_policy != "omit"
        else:
            self.absent_flags = MISSING
        describe(&self.across, shape[:n_across], strides, mask_strides)
        describe(&self.along, shape[n_across:], strides[n_across:], mask_strides[n_across:])
        self.size = self.across.size
        if starts is None:
            return
        self.size = starts.shape[0]
        if len(shape) != 1 or n_across or stops.shape[0] != self.size:
            raise ValueError("starts and stops must pair up and cut a flat array")
        for i in range(self.size):
            if not 0 <= starts[i] <= stops[i] <= self.along.size:
                raise ValueError(f"stream {i} lies outside the values")
        if self.size:
            self.starts, self.stops = &starts[0], &stops[0]

    def length(self, int64_t index):
        """The number of entries in a stream, present or not."""
        self.check_range(index, index + 1)
        return self.stream(index).length

    def first_refused(self, int64_t start, int64_t stop):
        """The place of the first refused one among entries start..stop of stream 0, or -1."""
        cdef Stream stream = self.stream(0)
        cdef uint64_t values[CHUNK]
        cdef uint8_t present[CHUNK]
        cdef int32_t narrowed[CHUNK]
        cdef Py_ssize_t count = CHUNK
        cdef bint skims = self.vectors and not self.refused_flags & MISSING
        self.check_range(0, 1)
        stop = min(stop, stream.length)
        with nogil:
            while 0 <= start < stop:
                count = min(count, stop - start)
                if skims and not self.narrow(&stream, start, count, narrowed, NULL):
                    start += count
                elif not self.refused_flags & self.read(&stream, start, count, values, present):
                    start += count
                elif count == 1:
                    break
                else:
                    count = 1  # it is in this chunk, which is now read entry by entry
        return start if start < stop else -1

    def write_floats(self, double[::1] out):
        """Write stream 0 to `out`, with NaN for the entries that are not present."""
        self.check_range(0, 1)
        cdef Stream stream = self.stream(0)
        cdef uint64_t values[CHUNK]
        cdef uint8_t present[CHUNK]
        cdef int32_t narrowed[CHUNK]
        cdef Py_ssize_t i, count, start = 0
        cdef int32_t largest
        cdef int flags = 0
        cdef double* row
        cdef double[2] gaps = [0, NAN]
        check_shape(out.shape[0] == stream.length)
        with nogil:
            while start < stream.length:
                count, row, largest = min(stream.length - start, CHUNK), &out[start], SATURATED
                if self.vectors and not self.narrow(&stream, start, count, narrowed, NULL):
                    largest = 0
                    for i in range(count):
                        row[i], largest = narrowed[i], max(largest, narrowed[i])
                if largest == ABSENT:
                    # Only ABSENT has bit 30, which picks NaN for it without a branch.
                    largest, flags = 0, flags | self.absent_flags
                    for i in range(count):
                        largest = max(largest, narrowed[i] & ~(-(narrowed[i] >> 30)))
                        row[i] += gaps[narrowed[i] >> 30]
                if largest >= SATURATED:
                    flags |= self.read(&stream, start, count, values, present)
                    for i in range(count):
                        row[i] = <double>values[i] if present[i] else NAN
                start += count
        self.check_flags(flags)

    cdef Stream stream(self, int64_t index) noexcept nogil:
        cdef Stream stream = Stream(self.data, self.mask, self.along.size)
        if self.starts == NULL:
            advance(&self.across, index, &stream.data, &stream.mask)
        else:
            advance(&self.along, self.starts[index], &stream.data, &stream.mask)
            stream.length = self.stops[index] - self.starts[index]
        return stream

    cdef Run run(self, const Stream* stream, int64_t start, int64_t stop) noexcept nogil:
        # The longest run from `start` that ends by `stop`.
        cdef int last = self.along.ndim - 1
        cdef Run run = Run(
            stream.data, stream.mask, 0,
            self.along.stride[last], self.along.mask_stride[last],
        )
        cdef Py_ssize_t place = advance(&self.along, start, &run.data, &run.mask)
        run.count = min(stop - start, self.along.shape[last] - place)
        return run

    cdef const char* contiguous(self, const Run* run, char* stage) noexcept nogil:
        # The run's values, aligned: in place, or in `stage`.
        cdef Py_ssize_t size = self.format.itemsize
        if self.aligned and (run.stride == size or run.count == 1):
            return run.data
        # Constant sizes let the compiler inline the copies.
        if size == 8:
            copy_items(run, 8, stage)
        elif size == 4:
            copy_items(run, 4, stage)
        elif size == 2:
            copy_items(run, 2, stage)
        elif size == 1:
            copy_items(run, 1, stage)
        else:
            copy_items(run, size, stage)
        return stage

    cdef const uint8_t* contiguous_mask(self, const Run* run, uint8_t* stage) noexcept nogil:
        cdef Run mask = Run(<const char*>run.mask, NULL, run.count, run.mask_stride, 0)
        if run.mask == NULL or run.mask_stride == 1:
            return run.mask
        copy_items(&mask, 1, <char*>stage)
        return stage

    cdef bint narrow(
        self, const Stream* stream, int64_t start, Py_ssize_t count, int32_t* out, Ahead* ahead
    ) noexcept nogil:
        # Needs `vectors`; `ahead` may be NULL. Returns whether any value is doubtful.
        cdef Ahead nothing = Ahead(0, 0, 0, 0, 0, 0)
        cdef uint64_t stage[CHUNK]
        cdef uint8_t mask[CHUNK]
        cdef int64_t stop = start + count
        cdef Run run
        while start < stop:
            run = self.run(stream, start, min(stop, start + CHUNK))
            if self.simd.narrow(
                &self.format, self.contiguous(&run, <char*>stage), self.contiguous_mask(&run, mask),
                run.count, out, ahead if ahead != NULL else &nothing,
            ):
                return True
            start += run.count
            out += run.count
        return False

    cdef int read(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out, uint8_t* present
    ) noexcept nogil:
        # Reads entries in order, marks those present, and returns the flags met.
        cdef long double stage[STAGE]
        cdef long double native[STAGE]
        cdef const char* values
        cdef Py_ssize_t done = 0
        cdef int flags = 0
        cdef Run run
        while done < count:
            run = self.run(stream, start + done, start + min(count, done + STAGE))
            values = self.contiguous(&run, <char*>stage)
            if self.format.swapped:
                values = swap_items(values, run.count, self.format.itemsize, <char*>native)
            flags |= convert_kind(
                self.format.kind, values, &run, self.mask_flags, out + done, present + done
            )
            done += run.count
        return flags & ~LEFT_OUT

    cdef bint copy_plain(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out
    ) noexcept nogil:
        # Returns whether the entries were plainly valid 64-bit integers.
        cdef Py_ssize_t i, stride = self.along.stride[0]
        cdef uint64_t seen = 0
        if self.format.kind not in (I64, U64) or self.along.ndim > 1:
            return False
        if self.has_gaps or self.format.swapped or not self.aligned:
            return False
        for i in range(count):
            out[i] = (<const uint64_t*>(stream.data + (start + i) * stride))[0]
            seen |= out[i]
        return seen >> 63 == 0

    cdef Py_ssize_t read_present(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out, int* flags
    ) noexcept nogil:
        # Reads up to CHUNK entries, keeps those present, and returns how many.
        cdef uint8_t present[CHUNK]
        cdef Py_ssize_t i, kept = 0
        if count <= FEW and self.copy_plain(stream, start, count, out):
            return count
        cdef int found = self.read(stream, start, count, out, present)
        flags[0] |= found
        if self.mask == NULL and not found & MISSING:
            return count
        for i in range(count):
            out[kept] = out[i]
            kept += present[i]
        return kept

    cdef int check_range(self, int64_t start, int64_t stop) except -1:
        if not 0 <= start <= stop <= self.size:
            raise IndexError(f"no streams {start} to {stop} among {self.size}")
        return 0

    cdef int check_flags(self, int flags) except -1:
        if flags & self.refused_flags:
            raise Refused
        return 0


@cython.final
@cython.auto_pickle(False)
cdef class Scratch:
    """Uninitialised working memory that starts on a cache line."""

    def __cinit__(self, size_t size):
        self.allocation = malloc(size + 64)
        if self.allocation == NULL:
            raise MemoryError(f"cannot allocate {size} bytes of working memory")
        self.data = <char*>self.allocation + (-<uintptr_t>self.allocation & 63)

    def __dealloc__(self):
        free(self.allocation)
