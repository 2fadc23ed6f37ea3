/* The log's transactions, as _store/log/fs2.py frames and checks them, and the search of a larch leaf. */
#include "kernel.h"

#define WORD 4
#define SUPER_WORD 16
#define TRANSACTION_HEADER 28
#define DATA_HEADER 28
#define SEAL_SIZE 12
/* Larger transactions are declined, since Python lets other threads run meanwhile and this does not. */
#define LARGEST (2 << 20)
#define MOST_RECORDS 8192

/* For so few bytes, the call of zlib through Python would take longer than the checksum. */
#define SHORT_DATA 2048

/* What a byte adds to the register, by how many of a group of eight follow it. */
typedef uint32_t Table[8][256];
static Table crc32c_table, crc32_table;

static void fill_table(Table table, uint32_t polynomial)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int following = 0; following < 8; following++) {
            for (int bit = 0; bit < 8; bit++)
                crc = crc >> 1 ^ (crc & 1 ? polynomial : 0);
            table[following][byte] = crc;
        }
    }
}

void prepare_log(void)
{
    fill_table(crc32c_table, 0x82f63b78);
    fill_table(crc32_table, 0xedb88320);
}

/* The register is inverted before the first call and after the last. */
static uint32_t continue_crc(Table table, uint32_t crc, const uint8_t *at, size_t size)
{
    for (; size >= 8; size -= 8, at += 8) {
        uint64_t group = read_little(at, 8) ^ crc;
        crc = 0;
        for (int i = 0; i < 8; i++)
            crc ^= table[7 - i][group >> 8 * i & 255];
    }
    while (size--)
        crc = crc >> 8 ^ table[0][(crc ^ *at++) & 255];
    return crc;
}

static uint32_t crc32c(uint32_t crc, const uint8_t *at, size_t size)
{
    return continue_crc(crc32c_table, crc, at, size);
}

/* A seal up to the records' headers. */
static uint32_t begin_seal(uint64_t position, const uint8_t *encoded, size_t seal_at, size_t extension_end)
{
    uint8_t where[8];
    write_little(where, position, 8);
    uint32_t crc = crc32c(crc32c(UINT32_MAX, where, 8), encoded + WORD, seal_at - WORD);
    return crc32c(crc, encoded + seal_at + WORD, extension_end - seal_at - WORD);
}

static size_t rounded_up(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

/* It takes over the reference to the result of a call. */
static int returned_unsigned(PyObject *result, uint64_t *number)
{
    int status = result ? as_unsigned(result, number) : -1;
    Py_XDECREF(result);
    return status;
}

static int crc32_of(PyObject *data, uint64_t *crc)
{
    if (size_of(data) > SHORT_DATA)
        return returned_unsigned(PyObject_CallOneArg(imported.crc32, data), crc);
    *crc = (uint32_t)~continue_crc(crc32_table, UINT32_MAX, bytes_of(data), size_of(data));
    return 0;
}

/* It takes over the reference to the item. */
static int append(PyObject *list, PyObject *item)
{
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

/* The oids, positions and data lengths of a transaction's records. */
typedef struct {
    PyObject *oids, *positions, *lengths;
} Outline;

static int begin_outline(Outline *outline)
{
    *outline = (Outline){NULL, NULL, NULL};
    bool made = (outline->oids = PyList_New(0)) && (outline->positions = PyList_New(0))
        && (outline->lengths = PyList_New(0));
    return made ? 0 : -1;
}

/* It takes over the reference to the oid. */
static int add_to_outline(Outline *outline, PyObject *oid, uint64_t position, size_t length)
{
    if (append(outline->oids, oid) < 0
        || append(outline->positions, PyLong_FromUnsignedLongLong(position)) < 0)
        return -1;
    return append(outline->lengths, PyLong_FromSize_t(length));
}

static void end_outline(Outline *outline)
{
    Py_XDECREF(outline->oids);
    Py_XDECREF(outline->positions);
    Py_XDECREF(outline->lengths);
}

/* Encoding */

/* Where the records end if they start at `offset`, or 0 to decline. */
static size_t measure(PyObject *records, size_t offset)
{
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(records) && offset <= LARGEST; i++) {
        PyObject *pair = PyTuple_GET_ITEM(records, i);
        if (!PyTuple_CheckExact(pair) || PyTuple_GET_SIZE(pair) != 2
            || !PyBytes_CheckExact(PyTuple_GET_ITEM(pair, 1)))
            return 0;
        offset += DATA_HEADER + rounded_up(size_of(PyTuple_GET_ITEM(pair, 1)), WORD);
    }
    return offset <= LARGEST ? offset : 0;
}

static int write_records(
    uint8_t *encoded, size_t offset, PyObject *records, uint64_t position, PyObject *previous_of,
    uint32_t *seal, Outline *outline)
{
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(records); i++) {
        PyObject *pair = PyTuple_GET_ITEM(records, i), *data = PyTuple_GET_ITEM(pair, 1);
        PyObject *oid = PyTuple_GET_ITEM(pair, 0), *earlier = PyObject_CallOneArg(previous_of, oid);
        uint64_t number, previous = 0, crc;
        if (earlier == Py_None)
            Py_DECREF(earlier);
        else if (returned_unsigned(earlier, &previous) < 0)
            return -1;
        if (as_unsigned(oid, &number) < 0 || crc32_of(data, &crc) < 0
            || add_to_outline(outline, Py_NewRef(oid), position + offset, size_of(data)) < 0)
            return -1;
        uint8_t *header = encoded + offset;
        write_little(header, number, 8);
        write_little(header + 8, previous, 8);
        write_little(header + 16, offset, 4);
        write_little(header + 20, size_of(data), 4);
        write_little(header + 24, crc, 4);
        memcpy(header + DATA_HEADER, bytes_of(data), size_of(data));
        *seal = crc32c(*seal, header, DATA_HEADER);
        offset += DATA_HEADER + rounded_up(size_of(data), WORD);
    }
    return 0;
}

KERNEL_FUNCTION(encode_transaction)
{
    if (check_arguments(args, count, ".bii.") < 0)
        return NULL;
    if (!PyTuple_Check(args[0]) || PyTuple_GET_SIZE(args[0]) != 6 || size_of(args[1]) != WORD)
        Py_RETURN_NONE;
    PyObject *const *fields = PySequence_Fast_ITEMS(args[0]), *extension = fields[3];
    Py_ssize_t user_size, description_size, record_count;
    const char *user, *description;
    uint64_t tid, position, synced;
    if (as_unsigned(fields[0], &tid) < 0 || as_unsigned(args[2], &position) < 0 || position > INT64_MAX
        || as_unsigned(args[3], &synced) < 0 || !PyUnicode_Check(fields[1]) || !PyUnicode_Check(fields[2])
        || !PyBytes_CheckExact(extension) || (record_count = PyObject_Size(fields[4])) < 0
        || record_count > MOST_RECORDS)
        return or_none(NULL);
    if (!(user = PyUnicode_AsUTF8AndSize(fields[1], &user_size))
        || !(description = PyUnicode_AsUTF8AndSize(fields[2], &description_size))) {
        decline_if_refused();
        return or_none(NULL);
    }
    if (user_size > UINT16_MAX || description_size > UINT16_MAX)
        Py_RETURN_NONE;

    size_t seal_at = TRANSACTION_HEADER + (size_t)user_size + (size_t)description_size;
    size_t extension_end = seal_at + SEAL_SIZE + size_of(extension), first = rounded_up(extension_end, WORD);
    PyObject *records = PySequence_Tuple(fields[4]), *result = NULL;
    size_t records_end = records ? measure(records, first) : 0;
    size_t size = rounded_up(records_end + WORD, SUPER_WORD);
    PyObject *piece = records_end ? PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size) : NULL;
    if (piece) {
        uint8_t *encoded = memset(PyBytes_AS_STRING(piece), 0, size);
        memcpy(encoded, bytes_of(args[1]), WORD);
        write_little(encoded + 4, size / SUPER_WORD, 4);
        write_little(encoded + 8, tid, 8);
        write_little(encoded + 16, (uint64_t)user_size, 2);
        write_little(encoded + 18, (uint64_t)description_size, 2);
        write_little(encoded + 20, extension_end - seal_at, 4);
        write_little(encoded + 24, (uint64_t)PyTuple_GET_SIZE(records), 4);
        memcpy(encoded + TRANSACTION_HEADER, user, (size_t)user_size);
        memcpy(encoded + TRANSACTION_HEADER + user_size, description, (size_t)description_size);
        write_little(encoded + seal_at + WORD, synced, 8);
        memcpy(encoded + seal_at + SEAL_SIZE, bytes_of(extension), size_of(extension));
        write_little(encoded + size - WORD, size / SUPER_WORD, 4);

        uint32_t seal = begin_seal(position, encoded, seal_at, extension_end);
        Outline outline;
        if (begin_outline(&outline) == 0
            && write_records(encoded, first, records, position, args[4], &seal, &outline) == 0) {
            write_little(encoded + seal_at, ~seal, 4);
            result = Py_BuildValue(
                "[O](OOKOOO)", piece, fields[0], args[2], (unsigned long long)(position + size), outline.oids,
                outline.positions, outline.lengths);
        }
        end_outline(&outline);
    }
    Py_XDECREF(records);
    Py_XDECREF(piece);
    return or_none(result);
}

/* Decoding */

static int read_headers(
    const uint8_t *encoded, size_t offset, size_t limit, uint64_t position, uint32_t *seal, Outline *outline,
    PyObject *headers)
{
    for (uint64_t left = read_little(encoded + 24, 4); left; left--) {
        const uint8_t *header = encoded + offset;
        if (limit - offset < DATA_HEADER || read_little(header + 16, 4) != offset)
            return -1;
        size_t size = (size_t)read_little(header + 20, 4);
        if (size > limit - offset - DATA_HEADER
            || append(headers, PyBytes_FromStringAndSize((const char *)header, DATA_HEADER)) < 0
            || add_to_outline(
                   outline, PyLong_FromUnsignedLongLong(read_little(header, 8)), position + offset, size) < 0)
            return -1;
        *seal = crc32c(*seal, header, DATA_HEADER);
        offset += DATA_HEADER + rounded_up(size, WORD); /* `limit` is a whole number of words too. */
    }
    return limit - offset < SUPER_WORD ? 0 : -1;
}

KERNEL_FUNCTION(decode_transaction)
{
    uint64_t position;
    if (check_arguments(args, count, ".i") < 0 || !PyBytes_CheckExact(args[0])
        || as_unsigned(args[1], &position) < 0 || position > INT64_MAX)
        return or_none(NULL);
    const uint8_t *encoded = bytes_of(args[0]);
    const char *text = PyBytes_AS_STRING(args[0]);
    size_t size = size_of(args[0]), limit = size - WORD;
    if (size < TRANSACTION_HEADER + WORD || size > LARGEST || read_little(encoded + 4, 4) * SUPER_WORD != size
        || memcmp(encoded + 4, encoded + limit, WORD) || read_little(encoded + 24, 4) > MOST_RECORDS
        || (memcmp(text, "TTTT", WORD) && memcmp(text, "tttt", WORD) && memcmp(text, "PPPP", WORD)))
        Py_RETURN_NONE;
    size_t user_size = (size_t)read_little(encoded + 16, 2);
    size_t description_size = (size_t)read_little(encoded + 18, 2);
    size_t seal_at = TRANSACTION_HEADER + user_size + description_size;
    uint64_t extension_size = read_little(encoded + 20, 4);
    if (extension_size < SEAL_SIZE || seal_at + extension_size > limit)
        Py_RETURN_NONE;

    size_t extension_end = seal_at + (size_t)extension_size, first = rounded_up(extension_end, WORD);
    uint32_t seal = begin_seal(position, encoded, seal_at, extension_end);
    PyObject *headers = NULL, *result = NULL;
    Outline outline;
    if (begin_outline(&outline) == 0 && (headers = PyList_New(0))
        && read_headers(encoded, first, limit, position, &seal, &outline, headers) == 0
        && (uint32_t)~seal == read_little(encoded + seal_at, 4)) {
        result = Py_BuildValue(
            "OKy#Ks#s#y#KOOOOO", args[1], (unsigned long long)(position + size), text, (Py_ssize_t)WORD,
            (unsigned long long)read_little(encoded + 8, 8), text + TRANSACTION_HEADER, (Py_ssize_t)user_size,
            text + TRANSACTION_HEADER + user_size, (Py_ssize_t)description_size, text + seal_at + SEAL_SIZE,
            (Py_ssize_t)extension_size - SEAL_SIZE,
            (unsigned long long)read_little(encoded + seal_at + WORD, 8), outline.oids, outline.positions,
            outline.lengths, args[0], headers);
        if (!result)
            decline_if_refused();
    }
    Py_XDECREF(headers);
    end_outline(&outline);
    return or_none(result);
}

static PyObject *checked_record(PyObject *encoded, PyObject *header)
{
    if (!PyBytes_CheckExact(header) || size_of(header) != DATA_HEADER)
        return NULL;
    const uint8_t *fields = bytes_of(header);
    uint64_t start = read_little(fields + 16, 4) + DATA_HEADER, size = read_little(fields + 20, 4), crc;
    if (start + size > size_of(encoded))
        return NULL;
    PyObject *data = PyBytes_FromStringAndSize(PyBytes_AS_STRING(encoded) + start, (Py_ssize_t)size);
    bool is_sound = data && crc32_of(data, &crc) == 0 && crc == read_little(fields + 24, 4);
    PyObject *oid = is_sound ? PyLong_FromUnsignedLongLong(read_little(fields, 8)) : NULL;
    PyObject *pair = oid ? PyTuple_Pack(2, oid, data) : NULL;
    Py_XDECREF(oid);
    Py_XDECREF(data);
    return pair;
}

KERNEL_FUNCTION(checked_records)
{
    if (check_arguments(args, count, ".l") < 0 || !PyBytes_CheckExact(args[0]) || size_of(args[0]) > LARGEST
        || PyList_GET_SIZE(args[1]) > MOST_RECORDS)
        return or_none(NULL);
    PyObject *records = PyList_New(0);
    for (Py_ssize_t i = 0; records && i < PyList_GET_SIZE(args[1]); i++) {
        PyObject *header = Py_NewRef(PyList_GET_ITEM(args[1], i));
        if (append(records, checked_record(args[0], header)) < 0)
            Py_CLEAR(records);
        Py_DECREF(header);
    }
    return or_none(records);
}

/* A larch leaf */

KERNEL_FUNCTION(bisect_keys)
{
    if (check_arguments(args, count, "bb") < 0)
        return NULL;
    size_t size = size_of(args[1]), low = 0, high = size ? size_of(args[0]) / size : 0;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (memcmp(bytes_of(args[0]) + middle * size, bytes_of(args[1]), size) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return PyLong_FromSize_t(low);
}
