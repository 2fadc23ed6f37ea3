/* A container's nodes and keys, as _containers/node.py and keys.py write them. */
#include "kernel.h"
#include <datetime.h>

/* A longer key is declined, so the limit on keys is Python's to enforce. */
#define LONGEST_KEY 1024
#define DEEPEST_KEY 8

enum tag {
    NONE_KEY = 0x10, ZERO = 0x29, TEXT = 0x40, BYTES = 0x48, UNIQUE_ID = 0x50,
    DATE = 0x58, NAIVE_TIME = 0x60, AWARE_TIME = 0x61, TUPLE = 0x78,
};

int prepare_node(void)
{
    PyDateTime_IMPORT;
    return PyDateTimeAPI ? 0 : -1;
}

/* Nodes */

/* The oids that an entry refers to, as a header lists them. NULL if it has a blob or a key's record. */
static const uint8_t *oids_in(PyObject *entry, size_t *size)
{
    const uint8_t *at = bytes_of(entry), *record = at + 1;
    *size = 0;
    if (size_of(entry) && *at == 'H')
        return at;
    if (size_of(entry) == 1 + OID_SIZE && *at == 'R') {
        *size = OID_SIZE;
        return at + 1;
    }
    /* A plain value has no class name. */
    if (!size_of(entry) || *at != 'V' || !state_offset(record, size_of(entry) - 1) || read_little(record, 2)
        || read_little(record + 8, 4))
        return NULL;
    *size = (size_t)read_little(record + 4, 4) * OID_SIZE;
    return record + RECORD_HEADER;
}

static uint8_t *copy(uint8_t *to, const void *from, size_t size)
{
    memcpy(to, from, size);
    return to + size;
}

/* No Python code runs between its two passes, so the lists stay as they were measured. */
KERNEL_FUNCTION(encode_node)
{
    if (check_arguments(args, count, "s.lli") < 0)
        return NULL;
    PyObject *name = args[0], *lists[] = {args[2], args[3]};
    Py_ssize_t size = PyList_GET_SIZE(lists[0]);
    int overflow;
    long long total = PyLong_AsLongLongAndOverflow(args[4], &overflow);
    if (!PyUnicode_IS_ASCII(name) || PyUnicode_GET_LENGTH(name) > UINT16_MAX || !PyBool_Check(args[1])
        || total < 0 || size > UINT16_MAX || PyList_GET_SIZE(lists[1]) != size)
        Py_RETURN_NONE;

    size_t name_size = (size_t)PyUnicode_GET_LENGTH(name), some;
    uint64_t oids_size = 0, state_size = NODE_HEADER;
    for (Py_ssize_t i = 0; i < size; i++) {
        PyObject *key = PyList_GET_ITEM(lists[0], i), *entry = PyList_GET_ITEM(lists[1], i);
        if (!PyBytes_CheckExact(key) || !PyBytes_CheckExact(entry) || size_of(key) > UINT16_MAX
            || size_of(entry) > INT32_MAX || !oids_in(entry, &some))
            Py_RETURN_NONE;
        oids_size += some;
        state_size += 6 + (uint64_t)size_of(key) + size_of(entry);
    }
    uint64_t record_size = RECORD_HEADER + name_size + oids_size + state_size;
    if (record_size > INT32_MAX)
        Py_RETURN_NONE;
    PyObject *record = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)record_size);
    if (!record)
        return NULL;

    uint8_t *at = write_header(record, PyUnicode_DATA(name), name_size, 1, (size_t)oids_size / OID_SIZE);
    for (Py_ssize_t i = 0; i < size; i++) {
        const uint8_t *oids = oids_in(PyList_GET_ITEM(lists[1], i), &some);
        at = copy(at, oids, some);
    }
    at[0] = args[1] == Py_True;
    write_little(at + 1, (uint64_t)size, 2);
    write_little(at + 3, (uint64_t)total, 8);
    at += NODE_HEADER;
    for (Py_ssize_t i = 0; i < size; i++, at += 2)
        write_little(at, size_of(PyList_GET_ITEM(lists[0], i)), 2);
    for (Py_ssize_t i = 0; i < size; i++, at += 4)
        write_little(at, size_of(PyList_GET_ITEM(lists[1], i)), 4);
    for (int list = 0; list < 2; list++) {
        for (Py_ssize_t i = 0; i < size; i++) {
            PyObject *piece = PyList_GET_ITEM(lists[list], i);
            at = copy(at, bytes_of(piece), size_of(piece));
        }
    }
    return record;
}

/* Cuts `count` pieces from `*at`, whose lengths take `width` bytes each. */
static PyObject *cut(
    const uint8_t **at, const uint8_t *end, const uint8_t *lengths, size_t width, size_t count)
{
    PyObject *pieces = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; pieces && i < count; i++) {
        uint64_t size = read_little(lengths + i * width, width);
        PyObject *piece = NULL;
        if (size <= (uint64_t)(end - *at))
            piece = PyBytes_FromStringAndSize((const char *)*at, (Py_ssize_t)size);
        if (!piece) {
            Py_DECREF(pieces);
            return NULL;
        }
        PyList_SET_ITEM(pieces, (Py_ssize_t)i, piece);
        *at += size;
    }
    return pieces;
}

KERNEL_FUNCTION(decode_node)
{
    if (check_arguments(args, count, "b.") < 0)
        return NULL;
    const uint8_t *record = bytes_of(args[0]), *end = record + size_of(args[0]);
    size_t start = state_offset(record, size_of(args[0]));
    if (!start || size_of(args[0]) - start < NODE_HEADER)
        Py_RETURN_NONE;
    PyObject *name =
        PyUnicode_DecodeLatin1((const char *)record + RECORD_HEADER, read_little(record, 2), NULL);
    int is_node = !name ? -1 : PyUnicode_IS_ASCII(name) ? PySequence_Contains(args[1], name) : 0;
    Py_XDECREF(name);

    const uint8_t *state = record + start, *lengths = state + NODE_HEADER;
    size_t size = (size_t)read_little(state + 1, 2);
    if (is_node <= 0 || !(state[0] || size) || 6 * size > (size_t)(end - lengths))
        return or_none(NULL);
    const uint8_t *at = lengths + 6 * size;
    PyObject *keys = cut(&at, end, lengths, 2, size);
    PyObject *entries = keys ? cut(&at, end, lengths + 2 * size, 4, size) : NULL;
    PyObject *total = entries && at == end ? PyLong_FromUnsignedLongLong(read_little(state + 3, 8)) : NULL;
    PyObject *node = total ? PyTuple_Pack(4, state[0] ? Py_True : Py_False, keys, entries, total) : NULL;
    Py_XDECREF(keys);
    Py_XDECREF(entries);
    Py_XDECREF(total);
    return or_none(node);
}

/* Searching a node as it is stored */

static bool is_node(const uint8_t *record)
{
    static const char *const names[] = {"asyncdb.Node", "asyncdb.Map", "asyncdb.Table", "asyncdb.Hidden"};
    size_t length = (size_t)read_little(record, 2);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(names); i++)
        if (strlen(names[i]) == length && !memcmp(record + RECORD_HEADER, names[i], length))
            return true;
    return false;
}

static int compare(Slice one, Slice other)
{
    int order = memcmp(one.start, other.start, Py_MIN(one.size, other.size));
    return order ? order : (one.size > other.size) - (one.size < other.size);
}

static inline uint64_t sum_of(const uint8_t *sizes, size_t count)
{
    uint64_t sum = 0;
    for (; count >= 2; count -= 2, sizes += 8) {
        uint64_t both = read_little(sizes, 8);
        sum += (both & UINT32_MAX) + (both >> 32);
    }
    if (count)
        sum += read_little(sizes, 4);
    return sum;
}

/* Above this many keys a node is left to Python. The writer puts 128 in one at most. */
#define MOST_KEYS 256

int entry_in(PyObject *data, Slice key, bool *is_leaf, Slice *entry)
{
    const uint8_t *record = bytes_of(data);
    size_t size = size_of(data), at = state_offset(record, size);
    if (!at || !is_node(record) || size - at < NODE_HEADER)
        return -1;
    *is_leaf = record[at];
    size_t count = (size_t)read_little(record + at + 1, 2);
    at += NODE_HEADER;
    if (count > MOST_KEYS || size - at < 6 * count || !(count || *is_leaf))
        return -1;
    const uint8_t *key_sizes = record + at, *entry_sizes = key_sizes + 2 * count;
    const uint8_t *keys = entry_sizes + 4 * count;
    for (size_t i = at; i < Py_MIN(size, at + 2048); i += 64)
        PREFETCH(record + i);
    uint32_t starts[MOST_KEYS + 1], keys_size = 0;
    for (size_t i = 0; i < count; i++) {
        starts[i] = keys_size;
        keys_size += (uint32_t)read_little(key_sizes + 2 * i, 2);
    }
    starts[count] = keys_size;
    if (keys_size + sum_of(entry_sizes, count) != size - at - 6 * count)
        return -1;

    /* As bisect_left does in a leaf, and bisect_right from the second key in a branch. */
    size_t low = !*is_leaf, high = count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        int order = compare((Slice){keys + starts[middle], starts[middle + 1] - starts[middle]}, key);
        if (*is_leaf ? order < 0 : order <= 0)
            low = middle + 1;
        else
            high = middle;
    }
    if (!*is_leaf)
        low--;
    else if (low == count || compare((Slice){keys + starts[low], starts[low + 1] - starts[low]}, key)) {
        *entry = (Slice){NULL, 0};
        return 0;
    }
    entry->start = keys + keys_size + sum_of(entry_sizes, low);
    entry->size = (size_t)read_little(entry_sizes + 4 * low, 4);
    return 0;
}

/* Keys */

typedef struct {
    size_t size;
    uint8_t data[LONGEST_KEY];
} Key;

static int add_big_endian(Key *key, uint64_t number, size_t size)
{
    if (size > LONGEST_KEY - key->size)
        return -1;
    while (size--)
        key->data[key->size++] = (uint8_t)(number >> 8 * size);
    return 0;
}

static int add_byte(Key *key, uint8_t byte) { return add_big_endian(key, byte, 1); }

static int add_tagged(Key *key, uint8_t tag, uint64_t number, size_t size)
{
    return add_byte(key, tag) < 0 ? -1 : add_big_endian(key, number, size);
}

static int add_delimited(Key *key, uint8_t tag, const uint8_t *content, size_t size)
{
    if (add_byte(key, tag) < 0)
        return -1;
    for (size_t i = 0; i < size; i++)
        if (add_byte(key, content[i]) < 0 || (!content[i] && add_byte(key, 0xff) < 0))
            return -1;
    return add_byte(key, 0);
}

static int add_text(Key *key, PyObject *text)
{
    size_t length = (size_t)PyUnicode_GET_LENGTH(text);
    if (PyUnicode_IS_COMPACT_ASCII(text))
        return add_delimited(key, TEXT, PyUnicode_DATA(text), length);
    if (length > LONGEST_KEY)
        return -1;
    PyObject *encoded = PyUnicode_AsEncodedString(text, "utf-8", "surrogatepass");
    int status = encoded ? add_delimited(key, TEXT, bytes_of(encoded), size_of(encoded)) : -1;
    Py_XDECREF(encoded);
    return status;
}

static int add_integer(Key *key, PyObject *value)
{
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
    uint64_t magnitude = number < 0 ? 0 - (uint64_t)number : (uint64_t)number;
    size_t size = 0;
    while (size < 8 && magnitude >> 8 * size)
        size++;
    if (overflow)
        return -1;
    if (number < 0)
        return add_tagged(key, (uint8_t)(ZERO - size), ~magnitude, size);
    return add_tagged(key, (uint8_t)(ZERO + size), magnitude, size);
}

static int64_t ordinal(PyObject *date)
{
    static const int DAYS_BEFORE[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334};
    int year = PyDateTime_GET_YEAR(date), month = PyDateTime_GET_MONTH(date);
    /* The last year whose leap day, if it has one, is past. */
    int last = month > 2 ? year : year - 1;
    return (year - 1) * 365 + last / 4 - last / 100 + last / 400 + DAYS_BEFORE[month - 1]
        + PyDateTime_GET_DAY(date);
}

static int add_datetime(Key *key, PyObject *moment)
{
    PyObject *zone = PyDateTime_DATE_GET_TZINFO(moment);
    /* From two days before the first, as keys.TIME_BIAS says. */
    int64_t days = ordinal(moment) + 1, microseconds = PyDateTime_DATE_GET_MICROSECOND(moment);
    int64_t seconds = PyDateTime_DATE_GET_HOUR(moment) * 3600 + PyDateTime_DATE_GET_MINUTE(moment) * 60
        + PyDateTime_DATE_GET_SECOND(moment);
    if (zone != Py_None && zone != PyDateTime_TimeZone_UTC) {
        PyObject *offset = NULL;
        if (Py_IS_TYPE(zone, Py_TYPE(PyDateTime_TimeZone_UTC)))
            offset = PyObject_CallMethodOneArg(zone, imported.utcoffset_name, Py_None);
        if (!offset || !PyDelta_CheckExact(offset)) {
            Py_XDECREF(offset);
            return -1;
        }
        days -= PyDateTime_DELTA_GET_DAYS(offset);
        seconds -= PyDateTime_DELTA_GET_SECONDS(offset);
        microseconds -= PyDateTime_DELTA_GET_MICROSECONDS(offset);
        Py_DECREF(offset);
    }
    microseconds += (days * 86400 + seconds) * 1000000;
    return add_tagged(key, zone == Py_None ? NAIVE_TIME : AWARE_TIME, (uint64_t)microseconds, 8);
}

static int add_part(Key *key, PyObject *part, int depth)
{
    uint64_t halves[2];
    if (PyUnicode_CheckExact(part))
        return add_text(key, part);
    if (PyLong_CheckExact(part) || PyBool_Check(part))
        return add_integer(key, part);
    if (part == Py_None)
        return add_byte(key, NONE_KEY);
    if (PyBytes_CheckExact(part))
        return add_delimited(key, BYTES, bytes_of(part), size_of(part));
    if (PyDateTime_CheckExact(part))
        return add_datetime(key, part);
    if (PyDate_CheckExact(part))
        return add_tagged(key, DATE, (uint64_t)ordinal(part), 4);
    if ((PyObject *)Py_TYPE(part) == imported.uuid) {
        if (split_uuid(part, halves) < 0 || add_tagged(key, UNIQUE_ID, halves[0], 8) < 0)
            return -1;
        return add_big_endian(key, halves[1], 8);
    }
    if (!PyTuple_CheckExact(part) || depth == DEEPEST_KEY || add_byte(key, TUPLE) < 0)
        return -1;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(part); i++)
        if (add_part(key, PyTuple_GET_ITEM(part, i), depth + 1) < 0)
            return -1;
    return add_byte(key, 0);
}

PyObject *encoded_key(PyObject *given)
{
    Key key;
    key.size = 0;
    if (add_part(&key, given, 0) < 0)
        return NULL;
    return PyBytes_FromStringAndSize((const char *)key.data, (Py_ssize_t)key.size);
}

KERNEL_FUNCTION(encode_key)
{
    return check_arguments(args, count, ".") < 0 ? NULL : or_none(encoded_key(args[0]));
}
