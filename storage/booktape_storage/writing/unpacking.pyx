# cython: language_level=3, cdivision=True, auto_pickle=False
"""Turns the spool's packed rows straight into Arrow's buffers. `plain_columns` defines the result.

Raises ValueError for bytes that are not such rows.
"""

import sys

import pyarrow as pa

cimport cython
from libc.stdint cimport INT32_MAX, INT64_MAX, int32_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.string cimport memcpy, memset

from booktape_book.kernel.decimals cimport NOT_PLAIN, PRICE_SCALE, SIZE_SCALE, int128, read_plain

from booktape_book.numbers import EXACT, vet

cdef enum Kind:
    INTEGER, STATISTIC, FLAG, TEXT, PRICE, SIZE

_KINDS = {
    "TIME": INTEGER, "INTEGER": INTEGER, "STATISTIC": STATISTIC, "FLAG": FLAG, "TEXT": TEXT, "PRICE": PRICE,
    "SIZE": SIZE,
}

# MessagePack's first bytes. Those that are named for a width are followed by the same for twice the width.
cdef enum:
    SHORT_ARRAY = 0x90
    SHORT_TEXT = 0xA0
    NIL = 0xC0
    FALSE = 0xC2
    TRUE = 0xC3
    FLOAT_64 = 0xCB
    UNSIGNED_8 = 0xCC
    SIGNED_8 = 0xD0
    TEXT_8 = 0xD9
    ARRAY_16 = 0xDC
    SMALL_NEGATIVE = 0xE0

cdef struct Span:
    const char* start
    Py_ssize_t length


cdef inline const char* take(Span* packed, Py_ssize_t length) except NULL:
    """The only way to move on in the packed bytes, so that no read can pass their end."""
    if length > packed.length:
        raise ValueError("a packed row is cut short")
    packed.start += length
    packed.length -= length
    return packed.start - length


cdef inline uint64_t read_unsigned(Span* packed, int width) except? 1:
    cdef const uint8_t* start = <const uint8_t*>take(packed, width)
    cdef uint64_t value = 0
    cdef int at
    for at in range(width):
        value = value << 8 | start[at]
    return value


cdef inline bint skip(Span* packed, uint8_t first) except -1:
    """Pass over the next byte if it is this one."""
    return packed.length > 0 and <uint8_t>packed.start[0] == first and take(packed, 1) != NULL


cdef int start_row(Span* packed, uint64_t fields) except -1:
    cdef uint64_t first = read_unsigned(packed, 1)
    if (read_unsigned(packed, 2) if first == ARRAY_16 else first - SHORT_ARRAY) != fields:
        raise ValueError("a packed row has other fields")
    return 0


cdef int64_t read_integer(Span* packed) except? -1:
    cdef uint64_t first = read_unsigned(packed, 1), value
    cdef int width = 1 << (first & 3)
    if first < 0x80 or first >= SMALL_NEGATIVE:
        return <signed char>first
    if UNSIGNED_8 <= first < SIGNED_8 + 4:
        value = read_unsigned(packed, width)
        if first >= SIGNED_8:  # The shifts extend the sign.
            return <int64_t>(value << (64 - 8 * width)) >> (64 - 8 * width)
        if value <= <uint64_t>INT64_MAX:
            return <int64_t>value
    raise ValueError("a packed value is no 64-bit integer")


cdef inline Span read_text(Span* packed) except *:
    cdef uint64_t first = read_unsigned(packed, 1)
    cdef Py_ssize_t length = first - SHORT_TEXT
    if TEXT_8 <= first < TEXT_8 + 3:
        length = read_unsigned(packed, 1 << (first - TEXT_8))
    elif not 0 <= length < 32:
        raise ValueError("a packed value is no text")
    return Span(take(packed, length), length)


cdef inline int read_decimal(Span text, int scale, int128* value) except -1:
    if read_plain(text.start, text.length, scale, value) == NOT_PLAIN:
        read_odd_decimal(text, scale, value)
    return 0


cdef int read_odd_decimal(Span text, int scale, int128* value) except -1:
    scaled = int(vet(text.start[: text.length].decode(), scale).scaleb(scale, EXACT))
    cdef bytes content = scaled.to_bytes(sizeof(int128), sys.byteorder, signed=True)
    memcpy(value, <const char*>content, sizeof(int128))
    return 0


cdef inline Span next_number(Span* numbers) except *:
    """Of `price,size,price,size`."""
    cdef Py_ssize_t length = 0
    while length < numbers.length and numbers.start[length] != c',':
        length += 1
    cdef Span number = Span(take(numbers, length), length)
    skip(numbers, c',')
    return number


@cython.final
@cython.internal
cdef class Buffer:
    """Bytes that grow at their end. Arrow's pool keeps freed memory, which saves a page fault every 4 kB."""

    cdef object content
    cdef char* start
    cdef Py_ssize_t length, capacity

    cdef inline char* extend(self, Py_ssize_t length) except NULL:
        """The new bytes, which the caller must fill. Earlier pointers become invalid."""
        if self.length + length >= self.capacity:
            self.grow(4 * (self.length + length) + 256)
        self.length += length
        return self.start + self.length - length

    cdef int grow(self, Py_ssize_t capacity) except -1:
        content = pa.allocate_buffer(capacity)
        cdef char* start = <char*><uintptr_t>content.address
        if self.length:
            memcpy(start, self.start, self.length)
        self.content, self.start, self.capacity = content, start, capacity
        return 0

    cdef int add_bits(self, Py_ssize_t at, Py_ssize_t count, bint value) except -1:
        """For a bitmap that has `at` bits. Bits are set until they are cleared."""
        cdef Py_ssize_t missing = (at + count + 7) // 8 - self.length, bit
        if missing:
            memset(self.extend(missing), 0xFF, missing)
        if not value:
            for bit in range(at, at + count):
                self.start[bit // 8] &= ~(1 << bit % 8)
        return 0

    cdef object finish(self):
        return self.content.slice(0, self.length) if self.length else pa.py_buffer(b"")


@cython.final
@cython.internal
cdef class Column:
    cdef Kind kind
    cdef Py_ssize_t rows, nulls
    cdef Buffer validity, offsets, values

    def __cinit__(self, Kind kind):
        self.kind, self.validity, self.offsets, self.values = kind, Buffer(), Buffer(), Buffer()
        if kind == TEXT:
            memset(self.offsets.extend(sizeof(int32_t)), 0, sizeof(int32_t))

    cdef int read(self, Span* packed, Py_ssize_t times) except -1:
        """Add the next packed value so many times. Only integers and texts can be added more than once."""
        cdef int128 decimal
        cdef double statistic
        cdef int64_t word
        if skip(packed, NIL):
            return self.add_nulls(times)
        if self.kind == TEXT:
            return self.add_text(read_text(packed), times)
        if self.kind == INTEGER:
            return self.add_word(read_integer(packed), times)
        if self.kind == STATISTIC:
            if skip(packed, FLOAT_64):
                return self.add_word(read_unsigned(packed, 8), 1)
            statistic = read_integer(packed)
            memcpy(&word, &statistic, sizeof(word))
            return self.add_word(word, 1)
        if self.kind == FLAG:
            word = read_unsigned(packed, 1)
            if word != TRUE and word != FALSE:
                raise ValueError("a packed value is no flag")
            self.values.add_bits(self.rows, 1, word == TRUE)
            return self.count(1, True)
        read_decimal(read_text(packed), PRICE_SCALE if self.kind == PRICE else SIZE_SCALE, &decimal)
        self.add_decimals(1)[0] = decimal
        return 0

    cdef inline int count(self, Py_ssize_t rows, bint valid) except -1:
        self.validity.add_bits(self.rows, rows, valid)
        self.rows += rows
        return 0

    cdef int add_word(self, int64_t word, Py_ssize_t times) except -1:
        cdef int64_t* words = <int64_t*>self.values.extend(times * sizeof(int64_t))
        cdef Py_ssize_t at
        for at in range(times):
            words[at] = word
        return self.count(times, True)

    cdef int128* add_decimals(self, Py_ssize_t count) except NULL:
        """Room for them, which the caller must fill."""
        self.count(count, True)
        return <int128*>self.values.extend(count * sizeof(int128))

    cdef int add_text(self, Span text, Py_ssize_t times, bint valid=True) except -1:
        cdef Py_ssize_t offset = self.values.length, at, done = text.length
        if text.length and times > (INT32_MAX - offset) // text.length:
            raise ValueError("a row group has too much text")
        cdef Py_ssize_t length = text.length * times
        cdef int32_t* ends = <int32_t*>self.offsets.extend(times * sizeof(int32_t))
        cdef char* copies = self.values.extend(length)
        for at in range(times):
            ends[at] = offset + (at + 1) * text.length
        memcpy(copies, text.start, min(done, length))
        while done < length:  # Each step doubles the copies.
            memcpy(copies + done, copies, min(done, length - done))
            done *= 2
        return self.count(times, valid)

    cdef int add_nulls(self, Py_ssize_t times) except -1:
        cdef Py_ssize_t length = times * (sizeof(int128) if self.kind in (PRICE, SIZE) else sizeof(int64_t))
        self.nulls += times
        if self.kind == TEXT:
            return self.add_text(Span("", 0), times, False)
        if self.kind == FLAG:
            self.values.add_bits(self.rows, times, False)
        else:
            memset(self.values.extend(length), 0, length)
        return self.count(times, False)

    cdef tuple finish(self):
        validity = self.validity.finish() if self.nulls else None
        offsets = [self.offsets.finish()] if self.kind == TEXT else []
        return self.rows, self.nulls, [validity, *offsets, self.values.finish()]


def event_buffers(chunks, types):
    cdef list columns = [Column(_KINDS[column_type.name]) for column_type in types]
    cdef Column column
    cdef Span packed
    cdef bytes chunk
    cdef Py_ssize_t count, _
    for count, chunk in chunks:
        packed = Span(chunk, len(chunk))
        for _ in range(count):
            start_row(&packed, len(columns))
            for column in columns:
                column.read(&packed, 1)
        require_end(packed)
    return [column.finish() for column in columns]


def book_buffers(chunks):
    cdef Column column, side = Column(TEXT), price = Column(PRICE), size = Column(SIZE)
    cdef list shared = [Column(kind) for kind in (INTEGER, INTEGER, INTEGER, TEXT, INTEGER)]
    cdef Span packed, head, numbers
    cdef bytes chunk
    cdef Py_ssize_t count, _
    cdef int64_t bids, asks
    for count, chunk in chunks:
        packed = Span(chunk, len(chunk))
        for _ in range(count):
            start_row(&packed, len(shared) + 3)
            # The values that a message's rows share come before the counts, which say how often to add them.
            head = packed
            for column in shared:
                skip_value(&packed, column.kind)
            bids = read_integer(&packed)
            asks = read_integer(&packed)
            numbers = read_text(&packed)
            if not (0 <= bids <= numbers.length and 0 <= asks <= numbers.length - bids):
                raise ValueError("a packed message has too few numbers")
            for column in shared:
                column.read(&head, bids + asks or 1)
            if bids + asks == 0:
                side.add_nulls(1), price.add_nulls(1), size.add_nulls(1)
            side.add_text(Span("bid", 3), bids)
            read_side(&numbers, bids, price.add_decimals(bids), size.add_decimals(bids))
            side.add_text(Span("ask", 3), asks)
            read_side(&numbers, asks, price.add_decimals(asks), size.add_decimals(asks))
            require_end(numbers)
        require_end(packed)
    return [column.finish() for column in (*shared, side, price, size)]


cdef int skip_value(Span* packed, Kind kind) except -1:
    if skip(packed, NIL):
        pass
    elif kind == TEXT:
        read_text(packed)
    else:
        read_integer(packed)
    return 0


cdef int read_side(Span* numbers, Py_ssize_t count, int128* prices, int128* sizes) except -1:
    """Removals fill the room from its start. The others fill it from its end, and are then turned round."""
    cdef Py_ssize_t first = 0, last = count - 1, at
    cdef int128 price, size
    while first <= last:
        read_decimal(next_number(numbers), PRICE_SCALE, &price)
        read_decimal(next_number(numbers), SIZE_SCALE, &size)
        at = first if size == 0 else last
        prices[at], sizes[at] = price, size
        first += size == 0
        last -= size != 0
    last = count - 1
    while first < last:
        prices[first], prices[last] = prices[last], prices[first]
        sizes[first], sizes[last] = sizes[last], sizes[first]
        first, last = first + 1, last - 1
    return 0


cdef inline int require_end(Span rest) except -1:
    if rest.length:
        raise ValueError("there are more packed bytes than rows")
    return 0
