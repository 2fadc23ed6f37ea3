/* What a pack and a verify do for each of millions of records. */
#include "kernel.h"

/* More are declined, since Python lets other threads run meanwhile and this does not. */
#define MOST_RECORDS 32768

/* It raises unless the list has such an item, which is an int of 64 bits with no sign. */
static int number_at(PyObject *list, Py_ssize_t index, uint64_t *number)
{
    PyObject *item = PyList_GetItem(list, index);
    /* Where a long is as wide, its conversion is several times as fast. */
    *number = !item ? UINT64_MAX
        : sizeof(long) == sizeof *number ? PyLong_AsUnsignedLong(item) : PyLong_AsUnsignedLongLong(item);
    return *number == UINT64_MAX && PyErr_Occurred() ? -1 : 0;
}

/* Entries, as _store/log/entries.py packs them */

#define INDEX_ENTRY_SIZE 16
#define DETAIL_SIZE 12
#define WORD 4

static inline PyObject *new_bytes(size_t size) { return PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size); }

KERNEL_FUNCTION(pack_entries)
{
    if (check_arguments(args, count, "iilll") < 0)
        return NULL;
    Py_ssize_t size = PyList_GET_SIZE(args[2]);
    uint64_t tid = PyLong_AsUnsignedLongLong(args[0]), oid, position, length;
    uint64_t segment = PyErr_Occurred() ? UINT64_MAX : PyLong_AsUnsignedLongLong(args[1]);
    PyObject *entries = segment <= UINT32_MAX ? new_bytes((size_t)size * ENTRY_SIZE) : NULL;
    for (Py_ssize_t i = 0; entries && i < size; i++) {
        if (number_at(args[2], i, &oid) < 0 || number_at(args[3], i, &position) < 0
            || number_at(args[4], i, &length) < 0 || length > UINT32_MAX)
            Py_CLEAR(entries);
        else
            write_entry((Entry *)PyBytes_AS_STRING(entries) + i, oid, tid, segment, position, length);
    }
    return or_none(entries);
}

static inline bool precedes(const Entry *one, const Entry *other)
{
    return memcmp(one, other, ENTRY_SIZE) < 0;
}

static const Entry *end_of_run(const Entry *at, const Entry *end)
{
    while (at < end && ++at < end && !precedes(at, at - 1))
        continue;
    return at;
}

/* Merges each two sorted runs into one, and says how many that leaves. Entries mostly come in long runs. */
static size_t merge_runs(const Entry *from, const Entry *end, Entry *to)
{
    size_t runs = 0;
    for (; from < end; runs++) {
        const Entry *middle = end_of_run(from, end), *stop = end_of_run(middle, end);
        for (const Entry *left = from, *right = middle; left < middle || right < stop;)
            *to++ = right == stop || (left < middle && precedes(left, right)) ? *left++ : *right++;
        from = stop;
    }
    return runs;
}

KERNEL_FUNCTION(newest_entries)
{
    if (check_arguments(args, count, "b") < 0 || size_of(args[0]) % ENTRY_SIZE)
        return or_none(NULL);
    size_t size = size_of(args[0]) / ENTRY_SIZE, kept = 0;
    Entry *room = PyMem_New(Entry, 2 * size);
    if (!room)
        return PyErr_NoMemory();
    const Entry *from = (const Entry *)bytes_of(args[0]);
    Entry *sorted = room;
    while (merge_runs(from, from + size, sorted) > 1) {
        from = sorted;
        sorted = sorted == room ? room + size : room;
    }
    for (size_t i = 0; i < size; i++)
        if (i + 1 == size || memcmp(sorted[i].oid, sorted[i + 1].oid, OID_SIZE))
            sorted[kept++] = sorted[i];
    PyObject *result = PyBytes_FromStringAndSize((const char *)sorted, (Py_ssize_t)(kept * ENTRY_SIZE));
    PyMem_Free(room);
    return result;
}

KERNEL_FUNCTION(entries_to_index)
{
    if (check_arguments(args, count, "b") < 0 || size_of(args[0]) % ENTRY_SIZE)
        return or_none(NULL);
    size_t size = size_of(args[0]) / ENTRY_SIZE;
    PyObject *index = new_bytes(size * INDEX_ENTRY_SIZE);
    PyObject *details = index ? new_bytes(size * DETAIL_SIZE) : NULL;
    for (size_t i = 0; details && i < size; i++) {
        const Entry *entry = (const Entry *)bytes_of(args[0]) + i;
        uint8_t *indexed = (uint8_t *)PyBytes_AS_STRING(index) + i * INDEX_ENTRY_SIZE;
        uint8_t *detail = (uint8_t *)PyBytes_AS_STRING(details) + i * DETAIL_SIZE;
        write_little(indexed, read_big(entry->oid, 8), 8);
        write_little(indexed + 8, read_big(entry->position, 8) / WORD, 8);
        write_little(detail, read_big(entry->tid, 8), 8);
        write_little(detail + 8, read_big(entry->length, 4), 4);
    }
    PyObject *result = details ? PyTuple_Pack(2, index, details) : NULL;
    Py_XDECREF(index);
    Py_XDECREF(details);
    return result;
}

KERNEL_FUNCTION(entries_from_index)
{
    if (check_arguments(args, count, "bbi") < 0)
        return NULL;
    int overflow;
    long long segment = PyLong_AsLongLongAndOverflow(args[2], &overflow);
    size_t size = size_of(args[0]) / INDEX_ENTRY_SIZE;
    if (segment < 0 || segment > UINT32_MAX || size_of(args[0]) % INDEX_ENTRY_SIZE
        || size_of(args[1]) != size * DETAIL_SIZE)
        Py_RETURN_NONE;
    PyObject *entries = new_bytes(size * ENTRY_SIZE);
    for (size_t i = 0; entries && i < size; i++) {
        const uint8_t *indexed = bytes_of(args[0]) + i * INDEX_ENTRY_SIZE;
        const uint8_t *detail = bytes_of(args[1]) + i * DETAIL_SIZE;
        uint64_t words = read_little(indexed + 8, 8);
        write_entry(
            (Entry *)PyBytes_AS_STRING(entries) + i, read_little(indexed, 8), read_little(detail, 8),
            (uint64_t)segment, words * WORD, read_little(detail + 8, 4));
        if (words > UINT64_MAX / WORD)
            Py_CLEAR(entries);
    }
    return or_none(entries);
}

/* The pages of a reachability.OidTable */

#define PAGE_BITS 7
#define PAGE_SLOTS (1 << PAGE_BITS)

/* It leaves `view` without an object if there is no such page, unless it is to `make` one. */
static int open_page(PyObject *pages, uint64_t number, bool make, Py_buffer *view)
{
    PyBuffer_Release(view);
    PyObject *key = PyLong_FromUnsignedLongLong(number);
    PyObject *page = !key ? NULL
        : make ? PyObject_GetItem(pages, key) : Py_XNewRef(PyDict_GetItemWithError(pages, key));
    if (page && PyObject_GetBuffer(page, view, PyBUF_WRITABLE) == 0
        && (view->itemsize > 8 || view->len != PAGE_SLOTS * view->itemsize))
        PyErr_SetString(PyExc_ValueError, "a page has the wrong size");
    Py_XDECREF(key);
    Py_XDECREF(page);
    return PyErr_Occurred() ? -1 : 0;
}

static inline int exchange(Py_buffer *page, size_t index, uint64_t *before, const uint64_t *after)
{
    size_t width = (size_t)page->itemsize, unused = PY_BIG_ENDIAN ? 8 - width : 0;
    char *slot = (char *)page->buf + index * width;
    if (after && width < 8 && *after >> 8 * width) {
        PyErr_SetString(PyExc_OverflowError, "a number is too large for its page");
        return -1;
    }
    memcpy((char *)before + unused, slot, width);
    if (after)
        memcpy(slot, (const char *)after + unused, width);
    return 0;
}

KERNEL_FUNCTION(exchange_numbers)
{
    bool puts = count == 3;
    if (check_arguments(args, count, puts ? ".ll" : ".l") < 0 || !PyDict_Check(args[0]))
        return or_none(NULL);
    Py_ssize_t size = PyList_GET_SIZE(args[1]);
    if (size > MOST_RECORDS || (puts && PyList_GET_SIZE(args[2]) != size))
        Py_RETURN_NONE;
    PyObject *found = PyList_New(size);
    Py_buffer page = {.obj = NULL};
    uint64_t opened = UINT64_MAX;
    for (Py_ssize_t i = 0; found && i < size; i++) {
        uint64_t oid, before = 0, after = 0;
        PyObject *item = NULL;
        if (number_at(args[1], i, &oid) == 0 && (!puts || number_at(args[2], i, &after) == 0)
            && (oid >> PAGE_BITS == opened || open_page(args[0], oid >> PAGE_BITS, puts, &page) == 0)) {
            opened = oid >> PAGE_BITS;
            if (!page.obj || exchange(&page, oid % PAGE_SLOTS, &before, puts ? &after : NULL) == 0)
                item = PyLong_FromUnsignedLongLong(before);
        }
        if (item)
            PyList_SET_ITEM(found, i, item);
        else
            Py_CLEAR(found);
    }
    PyBuffer_Release(&page);
    return found;
}

/* What _store/log/compaction.py notes of a transaction's records */

#define DATA_HEADER 28
#define REFERS 1

KERNEL_FUNCTION(record_slots)
{
    if (check_arguments(args, count, ".li") < 0 || !PyBytes_CheckExact(args[0]))
        return or_none(NULL);
    int overflow;
    long long start = PyLong_AsLongLongAndOverflow(args[2], &overflow);
    Py_ssize_t size = PyList_GET_SIZE(args[1]);
    PyObject *slots = start >= 0 && size <= MOST_RECORDS ? PyList_New(size) : NULL;
    for (Py_ssize_t i = 0; slots && i < size; i++) {
        PyObject *header = PyList_GetItem(args[1], i), *slot = NULL;
        if (header && PyBytes_CheckExact(header) && size_of(header) == DATA_HEADER) {
            uint64_t offset = read_little(bytes_of(header) + 16, 4), data_at = offset + DATA_HEADER;
            uint64_t length = read_little(bytes_of(header) + 20, 4);
            if (data_at + length <= size_of(args[0])) {
                bool refers = length < RECORD_HEADER || read_little(bytes_of(args[0]) + data_at + 4, 4);
                slot = PyLong_FromUnsignedLongLong(length ? (uint64_t)start + offset + refers * REFERS : 0);
            }
        }
        if (slot)
            PyList_SET_ITEM(slots, i, slot);
        else
            Py_CLEAR(slots);
    }
    return or_none(slots);
}

/* States that hold only scalars, lists and dicts, which are checked without being made */

/* Larger records are left to the caller, which bounds the time of a call. */
#define LARGEST_SIFTED 8192
#define MOST_SIFTED 1024
#define OWN_CLASSES "asyncdb."

enum kind { SCALAR, LIST, DICT, A_MARK };

static bool is_text(const uint8_t *text, size_t size)
{
    if (is_ascii(text, size))
        return true;
    PyObject *made = PyUnicode_DecodeUTF8((const char *)text, (Py_ssize_t)size, "surrogatepass");
    if (!made)
        decline_if_refused();
    Py_XDECREF(made);
    return made != NULL;
}

/* Where the scalar ends whose opcode is just before `at`, or NULL if it is no sound one. */
static inline const uint8_t *skip_scalar(const uint8_t *at, const uint8_t *end)
{
    uint8_t opcode = at[-1];
    size_t left = (size_t)(end - at), prefix = 0, size = 0;
    switch (opcode) {
    case NONE: case NEWTRUE: case NEWFALSE: break;
    case BININT1: size = 1; break;
    case BININT2: size = 2; break;
    case BININT: size = 4; break;
    case BINFLOAT: size = 8; break;
    case LONG1: case SHORT_BINBYTES: prefix = 1; break;
    case BINUNICODE: case BINBYTES: prefix = 4; break;
    default: return NULL;
    }
    if (prefix > left || (size += (size_t)read_little(at, prefix)) > left - prefix)
        return NULL;
    return opcode != BINUNICODE || is_text(at + prefix, size) ? at + prefix + size : NULL;
}

/* Pickle's stack machine, on kinds in place of values. Only scalars may be shared, so there is no cycle. */
static bool is_plain_state(const uint8_t *at, const uint8_t *end)
{
    uint8_t stack[256], memo[256];
    size_t height = 0, memo_count = 0, collections = 0;
    if (end - at < 4 || at[0] > TREE || at[1] != PROTO || at[2] != PROTOCOL || *--end != STOP)
        return false;
    bool has_memo = at[0] == TREE;
    for (at += 3; at < end && height < sizeof stack && collections < DEEPEST;) {
        uint8_t opcode = *at++;
        switch (opcode) {
        case MARK: stack[height++] = A_MARK; break;
        case EMPTY_LIST: stack[height++] = LIST, collections++; break;
        case EMPTY_DICT: stack[height++] = DICT, collections++; break;
        case BINPUT:
            if (!has_memo || at == end || *at++ != memo_count || !height || stack[height - 1] == A_MARK)
                return false;
            memo[memo_count++] = stack[height - 1];
            break;
        case BINGET:
            if (at == end || *at >= memo_count || memo[*at++] != SCALAR)
                return false;
            stack[height++] = SCALAR;
            break;
        case APPEND: case APPENDS: case SETITEM: case SETITEMS: {
            bool is_dict = opcode == SETITEM || opcode == SETITEMS;
            size_t marked = opcode == APPENDS || opcode == SETITEMS, items = marked ? 0 : is_dict ? 2 : 1;
            while (marked && items < height && stack[height - items - 1] != A_MARK)
                items++;
            if (items + marked >= height || stack[height - items - marked - 1] != (is_dict ? DICT : LIST)
                || (is_dict && items % 2))
                return false;
            for (; items; items--) {
                uint8_t kind = stack[--height];
                if (kind == A_MARK || (is_dict && items % 2 && kind != SCALAR))
                    return false;
                collections -= kind != SCALAR;
            }
            height -= marked;
            break;
        }
        default:
            if (!(at = skip_scalar(at, end)))
                return false;
            stack[height++] = SCALAR;
        }
    }
    return at == end && height == 1 && stack[0] != A_MARK;
}

static bool is_plain_record(const uint8_t *record, size_t size)
{
    size_t start = size <= LARGEST_SIFTED ? state_offset(record, size) : 0, own = strlen(OWN_CLASSES);
    const uint8_t *name = record + (start ? RECORD_HEADER : 0);
    return start && !read_little(record + 4, 8) && is_ascii(name, start - RECORD_HEADER)
        && (start - RECORD_HEADER < own || memcmp(name, OWN_CLASSES, own))
        && is_plain_state(record + start, record + size);
}

KERNEL_FUNCTION(sift_records)
{
    if (check_arguments(args, count, "li") < 0 || PyList_GET_SIZE(args[0]) > MOST_SIFTED)
        return or_none(NULL);
    PyObject *plain = PyList_New(0), *others = plain ? PyList_New(0) : NULL;
    for (Py_ssize_t i = 0; others && i < PyList_GET_SIZE(args[0]); i++) {
        PyObject *pair = Py_NewRef(PyList_GET_ITEM(args[0], i));
        PyObject *const *fields = PyTuple_CheckExact(pair) && PyTuple_GET_SIZE(pair) == 2
            ? PySequence_Fast_ITEMS(pair) : NULL;
        bool is_plain = fields && PyLong_CheckExact(fields[0]) && PyBytes_CheckExact(fields[1])
            && PyObject_RichCompareBool(fields[0], args[1], Py_GE) > 0
            && is_plain_record(bytes_of(fields[1]), size_of(fields[1]));
        if (PyErr_Occurred()
            || (is_plain ? PyList_Append(plain, fields[0]) : PyList_Append(others, pair)) < 0)
            Py_CLEAR(others);
        Py_DECREF(pair);
    }
    PyObject *result = others ? PyTuple_Pack(2, plain, others) : NULL;
    Py_XDECREF(plain);
    Py_XDECREF(others);
    return result;
}
