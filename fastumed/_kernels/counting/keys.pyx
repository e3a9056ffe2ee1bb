"""Numbering keys, which are strings of bytes, in the order in which they first appear."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport memcmp, memcpy, memset

from .common cimport check_shape, prefetch

cdef enum:
    HEAD = 16  # bytes of a key that are kept beside its hash, which are all that most keys have
    BATCH = 128  # keys whose cache lines are asked for before the first is used
    SLOTS_PER_KEY = 4  # at least, so that a search seldom meets another key
    FEW_KEYS = 1024  # which stay in the nearest cache
    LONGEST_INLINE = 12  # bytes that one of Arrow's views holds in itself
    NULL_LENGTH = 0x7FFFFFFF

cdef enum Layout:
    FIXED, OFFSETS, VIEWS

cdef struct Key:
    uint64_t head[2]  # padded with zeros
    const uint8_t* start
    uint32_t length
    uint32_t hash

# From HEAD - n on, these bytes are a mask that keeps the first n bytes of a head.
cdef uint8_t MASKS[2 * HEAD]
memset(MASKS, 0xFF, HEAD)


cdef inline uint64_t word_at(const uint8_t* address) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, address, 8)
    return word


cdef inline int32_t int32_at(const uint8_t* address) noexcept nogil:
    cdef int32_t number
    memcpy(&number, address, 4)
    return number


cdef inline uint64_t mix(uint64_t state, uint64_t word) noexcept nogil:
    # The odd multiplier carries low bits upwards, and the shift brings them back.
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    return state ^ state >> 32


cdef inline void read_key(
    Key* key, const uint8_t* start, int64_t length, int64_t readable
) noexcept nogil:
    # Fills in a key from its bytes, of which `readable` lie before the end of their buffer.
    cdef uint8_t padded[HEAD]
    cdef const uint8_t* head = start
    cdef const uint8_t* mask = MASKS + HEAD - min(length, <int64_t>HEAD)
    cdef int64_t place = HEAD
    if readable < HEAD:
        memset(padded, 0, HEAD)
        if length:
            memcpy(padded, start, length)
        head = padded
    cdef uint64_t first = word_at(head) & word_at(mask)
    cdef uint64_t second = word_at(head + 8) & word_at(mask + 8)
    cdef uint64_t state = mix(mix(length, first), second)
    while place < length:
        state = mix(state, word_at(start + min(place, length - 8)))
        place += 8
    key.head[0], key.head[1], key.start = first, second, start
    key.length, key.hash = <uint32_t>length, <uint32_t>mix(state, 0)


cdef inline bint read_keys(
    Layout layout, Py_ssize_t width, const uint8_t* entries, const uint8_t* end,
    const uint8_t* nulls, const uintptr_t* extents, Py_ssize_t n_buffers, Key* keys, Py_ssize_t n,
) noexcept nogil:
    cdef const uint8_t* entry
    cdef const uint8_t* start
    cdef int64_t offset = 0, length = width, readable
    cdef Py_ssize_t i, buffer = 0
    for i in range(n):
        if nulls != NULL and nulls[i]:
            memset(keys + i, 0, sizeof(Key))
            keys[i].length = NULL_LENGTH
            continue
        entry = entries + i * width
        start = entry
        if layout == VIEWS:
            length, start = int32_at(entry), entry + 4
            buffer, offset = int32_at(entry + 8), int32_at(entry + 12)
        elif layout == OFFSETS and width == 4:
            offset = int32_at(entry)
            length = int32_at(entry + 4) - offset
        elif layout == OFFSETS:
            offset = <int64_t>word_at(entry)
            length = <int64_t>(word_at(entry + 8) - word_at(entry))
        readable = end - start
        if layout == OFFSETS or (layout == VIEWS and <uint64_t>length > LONGEST_INLINE):
            if <size_t>buffer >= <size_t>n_buffers or <uint64_t>offset > extents[2 * buffer + 1]:
                return False
            start = <const uint8_t*>extents[2 * buffer] + offset
            readable = extents[2 * buffer + 1] - offset
            if <uint64_t>length > <uint64_t>readable or length >= NULL_LENGTH:
                return False
        read_key(keys + i, start, length, readable)
    return True


cdef inline bint are_equal(const Key* one, const Key* other) noexcept nogil:
    if (one.head[0] ^ other.head[0]) | (one.head[1] ^ other.head[1]) | (one.length ^ other.length):
        return False
    if one.length <= HEAD or one.length == NULL_LENGTH:
        return True
    return memcmp(one.start + HEAD, other.start + HEAD, one.length - HEAD) == 0


cdef inline uint32_t next_candidate(
    const uint32_t* slots, uint32_t last, uint32_t hash, uint32_t place
) noexcept nogil:
    # Returns the first slot from `place` on that is free, or has the high bits of this hash.
    while slots[place & last] and (slots[place & last] ^ hash) & ~last:
        place += 1
    return place & last


@cython.final
@cython.auto_pickle(False)
cdef class ByteStrings:
    """Keys that lie as Arrow's columnar format lays them out, with an entry of `width` bytes each.

    In the layout "fixed", an entry is the key. In "offsets", it says where the key starts in the
    one buffer, and a last entry says where the keys end. In "views", it holds a short key or
    points into a buffer. `nulls` has a byte for each key, or is None.
    """

    cdef const uint8_t[::1] entries, nulls
    cdef const uintptr_t[:, ::1] extents  # the address and the size of each buffer
    cdef list buffers
    cdef Layout layout
    cdef Py_ssize_t width
    cdef bint has_nulls
    cdef readonly Py_ssize_t size

    def __init__(self, str layout, entries, Py_ssize_t width, nulls=None, buffers=()):
        self.layout = {"fixed": FIXED, "offsets": OFFSETS, "views": VIEWS}[layout]
        self.buffers = [np.frombuffer(buffer, np.uint8) for buffer in buffers]
        extents = [(buffer.ctypes.data, len(buffer)) for buffer in self.buffers]
        self.extents = np.array(extents, np.uintp).reshape(-1, 2)
        self.entries, self.width, self.has_nulls = entries, width, nulls is not None
        check_shape(0 < width < NULL_LENGTH and (self.layout != VIEWS or width == 16))
        check_shape(self.layout != OFFSETS or (width in (4, 8) and len(extents) == 1))
        self.size = self.entries.shape[0] // width - (self.layout == OFFSETS)
        if self.has_nulls:
            self.nulls = nulls
            check_shape(self.nulls.shape[0] == self.size)

    cdef bint read(self, Key* keys, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        # Fills in `n` keys, or returns False if one would lie outside its buffer.
        cdef const uint8_t* entry = &self.entries[first * self.width]
        cdef const uint8_t* end = entry + (self.entries.shape[0] - first * self.width)
        cdef const uint8_t* nulls = &self.nulls[first] if self.has_nulls else NULL
        cdef Py_ssize_t n_buffers = self.extents.shape[0]
        cdef const uintptr_t* extents = &self.extents[0, 0] if n_buffers else NULL
        # Constant arguments let the compiler make a loop for each layout.
        if self.layout == FIXED:
            return read_keys(FIXED, self.width, entry, end, nulls, extents, 0, keys, n)
        if self.layout == VIEWS:
            return read_keys(VIEWS, 16, entry, end, nulls, extents, n_buffers, keys, n)
        if self.width == 4:
            return read_keys(OFFSETS, 4, entry, end, nulls, extents, 1, keys, n)
        return read_keys(OFFSETS, 8, entry, end, nulls, extents, 1, keys, n)


@cython.final
@cython.auto_pickle(False)
cdef class KeyTable:
    """A hash table that numbers the keys of successive rows. It is for one thread at a time."""

    cdef uint64_t[:, ::1] records  # a Key for each number
    cdef int64_t[::1] firsts  # the first row that has each number
    # A hash's low bits choose a slot. That is 0 if free, and else has a number plus one in those
    # bits, under the rest of the hash, which spares a look at most keys that differ.
    cdef uint32_t[::1] slots
    cdef set sources  # which the keys point into, and which must therefore live on
    cdef Py_ssize_t size, rows

    def __cinit__(self):
        self.sources = set()
        self.make_room(8 * BATCH)

    cdef int make_room(self, Py_ssize_t room) except -1:
        if room > 2**30:
            raise ValueError("there are over 2**30 different keys; fit them in parts")
        cdef uint64_t[:, ::1] records = np.empty((room, (sizeof(Key) + 7) // 8), np.uint64)
        cdef int64_t[::1] firsts = np.empty(room, np.int64)
        self.slots = np.zeros(SLOTS_PER_KEY * room, np.uint32)
        cdef Key* keys = <Key*>&records[0, 0]
        cdef uint32_t place, last = self.slots.shape[0] - 1
        cdef Py_ssize_t number
        with nogil:
            if self.size:
                memcpy(keys, &self.records[0, 0], self.size * sizeof(Key))
                memcpy(&firsts[0], &self.firsts[0], self.size * sizeof(int64_t))
            for number in range(self.size):
                place = keys[number].hash & last
                while self.slots[place]:
                    place = (place + 1) & last
                self.slots[place] = keys[number].hash & ~last | <uint32_t>(number + 1)
        self.records, self.firsts = records, firsts
        return 0

    cdef int look_up(
        self, const Key* batch, const int64_t* rows, Py_ssize_t n, int32_t* out
    ) except -1 nogil:
        # Writes the numbers of up to BATCH keys. `rows` counts from the rows met so far.
        if self.size + n > self.firsts.shape[0]:
            with gil:
                self.make_room(4 * self.firsts.shape[0])
        cdef Key* keys = <Key*>&self.records[0, 0]
        cdef uint32_t* slots = &self.slots[0]
        cdef uint32_t place, last = self.slots.shape[0] - 1
        cdef Py_ssize_t i
        if self.size > FEW_KEYS:
            for i in range(n):
                prefetch(slots + (batch[i].hash & last))
            for i in range(n):
                place = next_candidate(slots, last, batch[i].hash, batch[i].hash)
                prefetch(keys + max(slots[place] & last, 1U) - 1)
        for i in range(n):
            place = next_candidate(slots, last, batch[i].hash, batch[i].hash)
            while slots[place] and not are_equal(keys + (slots[place] & last) - 1, batch + i):
                place = next_candidate(slots, last, batch[i].hash, place + 1)
            if not slots[place]:
                keys[self.size], self.firsts[self.size] = batch[i], self.rows + rows[i]
                self.size += 1
                slots[place] = batch[i].hash & ~last | <uint32_t>self.size
            out[i] = <int32_t>(slots[place] & last) - 1
        return 0

    def number(self, ByteStrings strings not None, Py_ssize_t start, int32_t[::1] out):
        """Fill `out` with the numbers of the strings from `start` on."""
        check_shape(0 <= start <= strings.size - out.shape[0])
        cdef Key batch[BATCH]
        cdef int64_t rows[BATCH]
        cdef Py_ssize_t i, n, done = 0
        cdef bint is_valid = True
        self.sources.add(strings)
        with nogil:
            for i in range(BATCH):
                rows[i] = i
            while is_valid and done < out.shape[0]:
                n = min(out.shape[0] - done, <Py_ssize_t>BATCH)
                is_valid = strings.read(batch, start + done, n)
                if is_valid:
                    self.look_up(batch, rows, n, &out[done])
                    self.rows += n
                    done += n
        if not is_valid:
            raise ValueError("the column of keys is malformed: a key lies outside its buffer")

    def absorb(self, KeyTable later not None):
        """Take in the keys of the rows that come next, and return their numbers in this table."""
        check_shape(later is not self)
        numbers = np.empty(later.size, np.int32)
        cdef int32_t[::1] out = numbers
        cdef const Key* keys = <Key*>&later.records[0, 0]
        cdef Py_ssize_t n, done = 0
        self.sources |= later.sources
        with nogil:
            while done < later.size:
                n = min(later.size - done, <Py_ssize_t>BATCH)
                self.look_up(keys + done, &later.firsts[done], n, &out[done])
                done += n
        self.rows += later.rows
        return numbers

    def first_rows(self):
        """Return the first row that has each number."""
        return np.array(self.firsts[: self.size])


def renumber(int32_t[::1] numbers, const int32_t[::1] new):
    """Replace each number by its entry in `new`. One that has none stays as it is."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(numbers.shape[0]):
            if <size_t>numbers[i] < <size_t>new.shape[0]:
                numbers[i] = new[numbers[i]]
