# cython: language_level=3, cdivision=True
"""The kernel, compiled. plain.py says what each function does, and the tests hold the two equal."""

cimport cython
from cpython.exc cimport PyErr_Clear
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Malloc, PyMem_Realloc
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_FromStringAndSize
from libc.string cimport memcpy, memmove

from booktape_book.kernel.decimals cimport (
    MAX_TEXT, NOT_PLAIN, PRICE_SCALE, SIZE_SCALE, int128, read_plain, write_plain,
)

from booktape_book.numbers import read_price, read_size, require_pairs


cdef extern from "Python.h":
    # Without Cython's check for an error, since a `try` around it costs as much as reading the number.
    const char* utf8_or_null "PyUnicode_AsUTF8AndSize"(object text, Py_ssize_t* length)


cdef enum:
    NEARBY = 32


cdef packed struct Level:
    int128 key
    int128 size
    # With these, the venue's text can be written again. Both are NOT_PLAIN if either number was not plain.
    unsigned char price_decimals
    unsigned char size_decimals


cdef object to_python(int128 value):
    if value == <long long>value:
        return <long long>value
    return <object><long long>(value >> 64) << 64 | <unsigned long long>value


cdef int read_number(object text, int scale, int128* value) except -1:
    """Like `read_plain`, but Python reads what is not plain, or says why it cannot be stored."""
    cdef Py_ssize_t length
    cdef const char* characters
    cdef int decimals
    if type(text) is str:
        characters = utf8_or_null(text, &length)
        if characters == NULL:
            PyErr_Clear()
            length = 0
        decimals = read_plain(characters, length, scale, value)
        if decimals != NOT_PLAIN:
            return decimals
    number = read_price(text) if scale == PRICE_SCALE else read_size(text)
    value[0] = <int128><long long>(number >> 64) * (<int128>1 << 64)
    value[0] += <int128><unsigned long long>(number & 0xFFFF_FFFF_FFFF_FFFF)
    return NOT_PLAIN


cdef int check_pairs(object levels) except -1:
    if type(levels) is not list and type(levels) is not tuple:
        require_pairs(levels)
    for level in levels:
        if type(level) is not tuple and type(level) is not list:
            require_pairs(levels)
            break
    return 0


def scaled_price(text):
    cdef int128 value
    read_number(text, PRICE_SCALE, &value)
    return to_python(value)


cpdef vet_level(price, size):
    cdef int128 value
    read_number(size, SIZE_SCALE, &value)
    read_number(price, PRICE_SCALE, &value)


cpdef vet_seq(seq):
    cdef int overflow = 0
    if type(seq) is int:
        PyLong_AsLongLongAndOverflow(seq, &overflow)
    if overflow or (seq is not None and type(seq) is not int):
        raise ValueError(f"the sequence number {seq!r:.40} is not a 64-bit integer")


def vet_quote(seq, bid, bid_size, ask, ask_size):
    vet_seq(seq)
    vet_level("0" if bid is None else bid, "0" if bid_size is None else bid_size)
    vet_level("0" if ask is None else ask, "0" if ask_size is None else ask_size)


def vet_levels(*sides):
    for levels in sides:
        check_pairs(levels)
        for price, size in levels:
            vet_level(price, size)


@cython.final
@cython.internal
cdef class Joiner:
    """Gathers texts, with commas between them."""

    cdef char* buffer
    cdef Py_ssize_t capacity, length

    def __dealloc__(self):
        PyMem_Free(self.buffer)

    cdef char* room_for(self, Py_ssize_t length) except NULL:
        cdef char* larger
        if self.length + length + 1 > self.capacity:
            larger = <char*>PyMem_Realloc(self.buffer, 2 * (self.length + length) + 500)
            if larger == NULL:
                raise MemoryError
            self.buffer, self.capacity = larger, 2 * (self.length + length) + 500
        return self.buffer + self.length

    cdef int add_text(self, object text) except -1:
        cdef Py_ssize_t length
        cdef const char* characters = PyUnicode_AsUTF8AndSize(text, &length)
        cdef char* room = self.room_for(length)
        memcpy(room, characters, length)
        room[length] = c','
        self.length += length + 1
        return 0

    cdef int add_plain(self, int128 value, int scale, int decimals) except -1:
        cdef char* room = self.room_for(MAX_TEXT)
        cdef Py_ssize_t length = write_plain(value, scale, decimals, room)
        room[length] = c','
        self.length += length + 1
        return 0

    cdef object text(self):
        return PyUnicode_FromStringAndSize(self.buffer, self.length - 1) if self.length else ""


def join_levels(*sides):
    cdef Joiner joiner = Joiner.__new__(Joiner)
    for levels in sides:
        if isinstance(levels, SortedLevels):
            (<SortedLevels>levels).join_into(joiner)
            continue
        for price, size in levels:
            joiner.add_text(price)
            joiner.add_text(size)
    return joiner.text()


cdef object plain_text(int128 value, int scale, int decimals):
    cdef char text[MAX_TEXT]
    return PyUnicode_FromStringAndSize(text, write_plain(value, scale, decimals, text))


cdef class SortedLevels:
    """An array in rising order of key, with free room at both ends.

    A new price moves the shorter part of it, so a snapshot is quick to load in either order. A removed level
    keeps its place with size zero, since most soon come back. The two ends are never such empty places.
    """

    cdef Level* memory
    cdef Level* levels
    cdef Py_ssize_t capacity, places, count  # The length of `memory`, that of `levels`, and those not empty.
    cdef int sign
    cdef dict odd_spellings  # The texts of the levels that are not plain, by key.
    cdef int128 best_key
    cdef readonly object best

    def __init__(self, int sign):
        self.sign, self.odd_spellings = 1 if sign > 0 else -1, {}
        self.places, self.count, self.best = 0, 0, None

    def __dealloc__(self):
        PyMem_Free(self.memory)

    def __len__(self):
        return self.count

    def __iter__(self):
        return iter(self.top())

    def apply(self, levels):
        cdef Level level
        cdef int128 key, size, previous = 0
        cdef Py_ssize_t done = 0, rises = 0, falls = 0
        check_pairs(levels)
        for price, size_text in levels:
            level.price_decimals = read_number(price, PRICE_SCALE, &key)
            level.size_decimals = read_number(size_text, SIZE_SCALE, &size)
            level.key, level.size = self.sign * key, size
            self.set_level(level, price, size_text)
            rises, falls = rises + (done and key > previous), falls + (done and key < previous)
            previous, done = key, done + 1
        if self.places > self.count + self.count // 2 + 16:
            self.make_room()
        self.note_best()
        # Venues sort their levels, which shows at no cost that none comes twice.
        if max(rises, falls) >= done - 1:
            return False
        return len({scaled_price(price) for price, _ in levels}) < done

    def top(self, count=None):
        cdef Py_ssize_t at = self.places
        cdef Py_ssize_t wanted = self.count if count is None else max(min(count, self.count), 0)
        found = []
        for _ in range(wanted):
            at = self.next_worse(at)
            found.append(self.texts(at))
        return found

    def get(self, price):
        cdef int128 key = self.key_of(price)
        cdef Py_ssize_t at = self.find(key)
        if at < self.places and self.levels[at].key == key and self.levels[at].size != 0:
            return self.texts(at)
        return None

    def count_to(self, price):
        cdef int128 key = self.key_of(price)
        cdef Py_ssize_t at, count = 0
        for at in range(self.find(key), self.places):
            count += self.levels[at].size != 0
        return count

    def price_at(self, rank):
        cdef Py_ssize_t at = self.places
        if not 0 <= rank < self.count:
            raise IndexError(rank)
        for _ in range(<Py_ssize_t>rank + 1):
            at = self.next_worse(at)
        return self.texts(at)[0]

    def trim(self, count):
        cdef Py_ssize_t kept = max(min(count, self.count), 0)
        prices = []
        while self.count > kept:
            prices.append(self.texts(0)[0])
            self.remove(0)
        self.note_best()
        return prices

    cdef int join_into(self, Joiner joiner) except -1:
        cdef Py_ssize_t at = self.places
        cdef Level level
        for _ in range(self.count):
            at = self.next_worse(at)
            level = self.levels[at]
            if level.price_decimals == NOT_PLAIN:
                for text in self.texts(at):
                    joiner.add_text(text)
            else:
                joiner.add_plain(self.sign * level.key, PRICE_SCALE, level.price_decimals)
                joiner.add_plain(level.size, SIZE_SCALE, level.size_decimals)
        return 0

    cdef int128 key_of(self, object price) except? -1:
        cdef int128 value
        read_number(price, PRICE_SCALE, &value)
        return self.sign * value

    cdef tuple texts(self, Py_ssize_t at):
        # While a caller loops, the garbage collector can let in another thread, which may change the side.
        if not 0 <= at < self.places:
            raise IndexError(at)
        cdef Level level = self.levels[at]
        if level.price_decimals == NOT_PLAIN:
            return self.odd_spellings[to_python(level.key)]
        return (
            plain_text(self.sign * level.key, PRICE_SCALE, level.price_decimals),
            plain_text(level.size, SIZE_SCALE, level.size_decimals),
        )

    cdef Py_ssize_t next_worse(self, Py_ssize_t at) noexcept:
        """The place of the next level below `at`. It is -1 if there is none."""
        at = min(at, self.places) - 1
        while at >= 0 and self.levels[at].size == 0:
            at -= 1
        return at

    cdef Py_ssize_t find(self, int128 key) noexcept:
        """The first place whose key is not less."""
        cdef Py_ssize_t low = 0, high = self.places, middle
        while low < high:
            middle = (low + high) // 2
            if self.levels[middle].key < key:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int set_level(self, Level level, object price, object size) except -1:
        cdef Py_ssize_t at = self.find(level.key)
        cdef bint has_place = at < self.places and self.levels[at].key == level.key
        cdef bint held = has_place and self.levels[at].size != 0
        if level.size == 0:
            return self.remove(at) if held else 0
        if held:
            self.forget_spelling(at)
        elif not has_place:
            at = self.open_place(at, level.key)
        if level.price_decimals == NOT_PLAIN or level.size_decimals == NOT_PLAIN:
            level.price_decimals = level.size_decimals = NOT_PLAIN
        self.levels[at], self.count = level, self.count + (not held)
        if level.price_decimals == NOT_PLAIN:
            self.odd_spellings[to_python(level.key)] = price, size
        return 0

    cdef int forget_spelling(self, Py_ssize_t at) except -1:
        if self.levels[at].price_decimals == NOT_PLAIN:
            del self.odd_spellings[to_python(self.levels[at].key)]
        return 0

    cdef Py_ssize_t open_place(self, Py_ssize_t at, int128 key) except -1:
        """Make a place for a key that belongs before `at`, and return it."""
        cdef Py_ssize_t near
        # It is cheapest to take over an empty place nearby.
        for near in range(at, min(at + NEARBY, self.places)):
            if self.levels[near].size == 0:
                memmove(self.levels + at + 1, self.levels + at, (near - at) * sizeof(Level))
                return at
        if self.levels == self.memory or self.levels + self.places == self.memory + self.capacity:
            self.make_room()
            at = self.find(key)
        if at < self.places // 2:
            self.levels -= 1
            memmove(self.levels, self.levels + 1, at * sizeof(Level))
        else:
            memmove(self.levels + at + 1, self.levels + at, (self.places - at) * sizeof(Level))
        self.places += 1
        return at

    cdef int remove(self, Py_ssize_t at) except -1:
        self.forget_spelling(at)
        self.levels[at].size, self.count = 0, self.count - 1
        while self.places and self.levels[self.places - 1].size == 0:
            self.places -= 1
        while self.places and self.levels[0].size == 0:
            self.levels, self.places = self.levels + 1, self.places - 1
        return 0

    cdef int make_room(self) except -1:
        """Move the levels to a new array, without the empty places, and with a sixteenth free at each end."""
        cdef Py_ssize_t at, free = self.count // 16 + 8, moved = 0
        cdef Level* memory = <Level*>PyMem_Malloc((self.count + 2 * free) * sizeof(Level))
        if memory == NULL:
            raise MemoryError
        for at in range(self.places):
            if self.levels[at].size != 0:
                memory[free + moved], moved = self.levels[at], moved + 1
        PyMem_Free(self.memory)
        self.memory, self.levels = memory, memory + free
        self.capacity, self.places = self.count + 2 * free, self.count
        return 0

    cdef int note_best(self) except -1:
        if self.count == 0:
            self.best = None
        elif self.best is None or self.best_key != self.levels[self.places - 1].key:
            self.best_key = self.levels[self.places - 1].key
            self.best = to_python(self.best_key)
        return 0
