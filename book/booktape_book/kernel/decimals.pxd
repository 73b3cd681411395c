# Reads and writes plain decimal text, for every compiled module.
#
# Plain means digits without a needless leading zero, and then perhaps a point and more digits. Nearly all
# numbers are plain. A sign, an exponent or anything else is left to Python.

cdef extern from *:
    """
    typedef __int128 int128;
    static const unsigned long long POWERS_OF_TEN[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10,
                                                       1e11, 1e12, 1e13, 1e14};
    """
    # Cython needs to know only that it is an integer. Never let it convert one to or from Python.
    ctypedef long long int128
    const unsigned long long POWERS_OF_TEN[]

cdef enum:
    PRECISION = 38
    PRICE_SCALE = 14
    SIZE_SCALE = 10
    MAX_DECIMALS = 60
    MAX_TEXT = 128  # More than PRECISION + 1 + MAX_DECIMALS.
    NOT_PLAIN = 255


cdef inline unsigned long long power_of_ten(Py_ssize_t exponent) noexcept nogil:
    return POWERS_OF_TEN[max(exponent, 0)]


cdef inline bint is_digit(char character) noexcept nogil:
    return c'0' <= character <= c'9'


cdef inline int read_plain(const char* text, Py_ssize_t length, int scale, int128* value) noexcept nogil:
    """Set `value` to the number times 10**scale, and return its count of decimals. Or return NOT_PLAIN."""
    cdef int128 whole = 0
    cdef unsigned long long fraction = 0
    cdef Py_ssize_t point = 0, decimals = 0, at
    while point < length and is_digit(text[point]):
        if point == PRECISION - scale:
            return NOT_PLAIN
        whole = whole * 10 + (text[point] - c'0')
        point += 1
    if point == 0 or (point > 1 and text[0] == c'0'):
        return NOT_PLAIN
    if point < length:
        decimals = length - point - 1
        if text[point] != c'.' or not 0 < decimals <= MAX_DECIMALS:
            return NOT_PLAIN
    for at in range(decimals):
        if at < scale and is_digit(text[point + 1 + at]):
            fraction = fraction * 10 + (text[point + 1 + at] - c'0')
        elif text[point + 1 + at] != c'0':
            return NOT_PLAIN
    value[0] = whole * <int128>power_of_ten(scale) + <int128>(fraction * power_of_ten(scale - decimals))
    return <int>decimals


cdef inline Py_ssize_t write_plain(int128 value, int scale, int decimals, char* text) noexcept nogil:
    """The reverse of `read_plain`. `text` needs room for MAX_TEXT bytes. Returns how many were written."""
    cdef char digits[PRECISION]
    cdef int128 unit = <int128>power_of_ten(scale), whole = value // unit
    cdef unsigned long long fraction = <unsigned long long>(value - whole * unit), small
    cdef Py_ssize_t count = 0, at
    while whole >> 64:  # Dividing 128 bits is slow, and seldom needed.
        digits[count], whole, count = c'0' + <char>(whole % 10), whole // 10, count + 1
    small = <unsigned long long>whole
    while small or count == 0:
        digits[count], small, count = c'0' + <char>(small % 10), small // 10, count + 1
    for at in range(count):
        text[at] = digits[count - 1 - at]
    if decimals == 0:
        return count
    text[count] = c'.'
    fraction //= power_of_ten(scale - decimals)
    for at in range(decimals - 1, -1, -1):
        text[count + 1 + at] = c'0'
        if at < scale:
            text[count + 1 + at], fraction = c'0' + <char>(fraction % 10), fraction // 10
    return count + 1 + decimals
