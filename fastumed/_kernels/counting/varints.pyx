"""A tally as bytes. Saved files hold these records, so they must never change."""

from libc.stdint cimport uint8_t, uint64_t

from .common cimport check_shape
from .source cimport Scratch
from .tally cimport Histogram, Tally, append


cdef inline uint8_t* put_varint(uint8_t* out, uint64_t number) noexcept nogil:
    while number >= 128:
        out[0] = <uint8_t>(number | 128)
        out += 1
        number >>= 7
    out[0] = <uint8_t>number
    return out + 1


cdef struct Reader:
    const uint8_t* data
    Py_ssize_t place
    Py_ssize_t end
    bint failed


cdef inline uint64_t get_varint(Reader* reader) noexcept nogil:
    cdef uint64_t number = 0, byte
    cdef int shift = 0
    while reader.place < reader.end:
        byte = reader.data[reader.place]
        reader.place += 1
        if shift == 63 and byte > 1:
            break
        number |= (byte & 127) << shift
        if byte < 128:
            return number
        shift += 7
    reader.failed = True
    return 0


def encode(Tally tally not None):
    """A record for each stream, as docs/formats.md specifies."""
    cdef Scratch scratch = Scratch(10 * tally.size + 20 * tally.used)
    cdef uint8_t* out = <uint8_t*>scratch.data
    cdef Histogram stream
    cdef Py_ssize_t index, i
    cdef uint64_t previous
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            out = put_varint(out, stream.size << 2 | stream.flags)
            previous = 0
            for i in range(stream.size):
                out = put_varint(out, stream.values[i] - previous)
                out = put_varint(out, stream.counts[i])
                previous = stream.values[i]
    return scratch.data[:<char*>out - scratch.data]


def records_length(const uint8_t[::1] data, Py_ssize_t size):
    """The number of bytes that the first `size` records of `data` take."""
    cdef Reader reader = Reader(NULL, 0, data.shape[0], False)
    cdef uint64_t left
    if reader.end:
        reader.data = &data[0]
    while size > 0 and not reader.failed:
        left = 2 * (get_varint(&reader) >> 2)
        while left and not reader.failed:
            get_varint(&reader)
            left -= 1
        size -= 1
    if reader.failed:
        raise ValueError("its records end too soon")
    return reader.place


def decode(bytes data not None, Py_ssize_t size):
    """The tally whose `size` records are `data`."""
    check_shape(size >= 0)
    cdef Reader reader = Reader(data, 0, len(data), False)
    cdef Tally out = Tally(size, reader.end // 2)
    cdef uint64_t head, value, gap, count, i
    with nogil:
        while out.closed < size and not reader.failed:
            head, value = get_varint(&reader), 0
            for i in range(head >> 2):
                gap = get_varint(&reader)
                count = get_varint(&reader)
                if count == 0 or (i > 0 and gap == 0) or value + gap < value:
                    reader.failed = True
                if reader.failed:
                    break
                value += gap
                append(out, value, count)
            out.close_stream(head & 3)
    if reader.failed or reader.place != reader.end:
        raise ValueError("its records are malformed")
    return out.finish()
