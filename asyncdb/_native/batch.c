/* What each commit and each cold read needs below the transaction: a cached record, the layout of a batch,
 * and the search of the oid index.
 */
#include "kernel.h"
#include <structmember.h>

#define KEY_SIZE 8
/* Larger batches are declined, since Python lets other threads run meanwhile and this does not. */
#define LARGEST (2 << 20)
#define MOST_LEVELS 64

static PyObject *pending, *get_name, *keys_name, *first_name, *count_name, *starts_name, *values_name;

int prepare_batch(PyObject *module)
{
    bool made = PyModule_AddType(module, &CachedType) == 0
        && (pending = PyBytes_FromString("PPPP")) && (get_name = PyUnicode_InternFromString("get"))
        && (keys_name = PyUnicode_InternFromString("_keys"))
        && (first_name = PyUnicode_InternFromString("_first"))
        && (count_name = PyUnicode_InternFromString("_count"))
        && (starts_name = PyUnicode_InternFromString("_starts"))
        && (values_name = PyUnicode_InternFromString("_values"));
    return made ? 0 : -1;
}

/* The twin of `cache.Cached`. The collector need not know of it, since a node holds only bytes. */

PyObject *cached_as(uint64_t tid, PyObject *data, PyObject *node)
{
    Cached *cached = PyObject_New(Cached, &CachedType);
    if (cached)
        cached->tid = tid, cached->data = Py_NewRef(data), cached->node = Py_NewRef(node);
    return (PyObject *)cached;
}

static PyObject *new_cached(
    PyObject *Py_UNUSED(type), PyObject *const *args, size_t flags, PyObject *keywords)
{
    Py_ssize_t count = PyVectorcall_NARGS(flags);
    if (keywords || check_arguments(args, count, count == 3 ? "ib." : "ib") < 0)
        return keywords ? PyErr_Format(PyExc_TypeError, "Cached takes no keywords") : NULL;
    uint64_t tid = PyLong_AsUnsignedLongLong(args[0]);
    if (tid == UINT64_MAX && PyErr_Occurred())
        return NULL;
    return cached_as(tid, args[1], count == 3 ? args[2] : Py_None);
}

static void free_cached(PyObject *self)
{
    Py_DECREF(((Cached *)self)->data);
    Py_XDECREF(((Cached *)self)->node);
    PyObject_Free(self);
}

static PyMemberDef cached_members[] = {
    {"tid", T_ULONGLONG, offsetof(Cached, tid), READONLY, NULL},
    {"data", T_OBJECT_EX, offsetof(Cached, data), READONLY, NULL},
    {"node", T_OBJECT_EX, offsetof(Cached, node), 0, NULL},
    {NULL, 0, 0, 0, NULL},
};

PyTypeObject CachedType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "asyncdb._native._kernel.Cached",
    .tp_basicsize = sizeof(Cached),
    .tp_dealloc = free_cached,
    .tp_members = cached_members,
    .tp_vectorcall = new_cached,
};

/* Laying out */

typedef struct {
    uint64_t segment, start, end, last_tid, boundary;
    bool is_last;
    PyObject *previous, *pieces, *summaries, *tids, *starts, *oids, *entries;
} Layout;

/* `outline` is from `encode_transaction`, so its fields have the types and sizes that they should. */
static int add_entries(Layout *layout, PyObject *const *outline)
{
    Py_ssize_t count = PyList_GET_SIZE(outline[3]), size = PyByteArray_GET_SIZE(layout->entries);
    if (PyByteArray_Resize(layout->entries, size + count * ENTRY_SIZE) < 0)
        return -1;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *oid = PyList_GET_ITEM(outline[3], i), *position = PyList_GET_ITEM(outline[4], i);
        write_entry(
            (Entry *)(PyByteArray_AS_STRING(layout->entries) + size) + i, PyLong_AsUnsignedLongLong(oid),
            layout->last_tid, layout->segment, PyLong_AsUnsignedLongLong(position),
            PyLong_AsUnsignedLongLong(PyList_GET_ITEM(outline[5], i)));
        if (PyList_Append(layout->oids, oid) < 0
            || (!layout->is_last && PyDict_SetItem(layout->previous, oid, position) < 0))
            return -1;
    }
    return 0;
}

/* A transaction's fields, with its oids in the place of its records. */
static int add_summary(Layout *layout, PyTypeObject *type, PyObject *transaction, PyObject *oids)
{
    PyObject *summary = type->tp_alloc(type, 6);
    if (!summary)
        return -1;
    for (Py_ssize_t i = 0; i < 6; i++)
        PyTuple_SET_ITEM(summary, i, Py_NewRef(i == 4 ? oids : PyTuple_GET_ITEM(transaction, i)));
    int status = PyList_Append(layout->summaries, summary);
    Py_DECREF(summary);
    return status;
}

static int add_encoded(Layout *layout, PyTypeObject *summary_type, PyObject *transaction, PyObject *encoded)
{
    PyObject *const *outline = PySequence_Fast_ITEMS(PyTuple_GET_ITEM(encoded, 1));
    uint64_t tid = PyLong_AsUnsignedLongLong(outline[0]), end = PyLong_AsUnsignedLongLong(outline[2]);
    if (tid <= layout->last_tid || end - layout->start > LARGEST
        || (end - 1) / layout->boundary != layout->end / layout->boundary)
        return -1;
    layout->last_tid = tid;
    layout->end = end;
    if (PyList_Append(layout->pieces, PyList_GET_ITEM(PyTuple_GET_ITEM(encoded, 0), 0)) < 0
        || PyList_Append(layout->tids, outline[0]) < 0 || PyList_Append(layout->starts, outline[1]) < 0
        || add_entries(layout, outline) < 0)
        return -1;
    return add_summary(layout, summary_type, transaction, outline[3]);
}

KERNEL_FUNCTION(lay_out)
{
    Layout layout = {0};
    if (check_arguments(args, count, "l.iiiit") < 0 || !PyDict_CheckExact(args[1])
        || as_unsigned(args[2], &layout.segment) < 0 || layout.segment > UINT32_MAX
        || as_unsigned(args[3], &layout.start) < 0 || as_unsigned(args[4], &layout.last_tid) < 0
        || as_unsigned(args[5], &layout.boundary) < 0 || !layout.boundary
        || !PyType_IsSubtype((PyTypeObject *)args[6], &PyTuple_Type))
        return or_none(NULL);
    layout.end = layout.start;
    PyObject *previous_of = NULL, *result = NULL;
    /* A copy, since the twin starts afresh if this declines. */
    bool is_fine = (layout.previous = PyDict_Copy(args[1]))
        && (previous_of = PyObject_GetAttr(layout.previous, get_name)) && (layout.pieces = PyList_New(0))
        && (layout.summaries = PyList_New(0)) && (layout.tids = PyList_New(0))
        && (layout.starts = PyList_New(0)) && (layout.oids = PyList_New(0))
        && (layout.entries = PyByteArray_FromStringAndSize(NULL, 0));
    for (Py_ssize_t i = 0; is_fine && i < PyList_GET_SIZE(args[0]); i++) {
        layout.is_last = i == PyList_GET_SIZE(args[0]) - 1;
        PyObject *transaction = Py_NewRef(PyList_GET_ITEM(args[0], i));
        PyObject *position = PyLong_FromUnsignedLongLong(layout.end);
        PyObject *arguments[] = {transaction, pending, position, args[3], previous_of};
        PyObject *encoded = position ? encode_transaction(NULL, arguments, 5) : NULL;
        is_fine = encoded && encoded != Py_None
            && add_encoded(&layout, (PyTypeObject *)args[6], transaction, encoded) == 0;
        Py_XDECREF(encoded);
        Py_XDECREF(position);
        Py_DECREF(transaction);
    }
    PyObject *end = is_fine ? PyLong_FromUnsignedLongLong(layout.end) : NULL;
    PyObject *run =
        end ? PyTuple_Pack(5, layout.tids, layout.starts, end, layout.oids, layout.entries) : NULL;
    if (run)
        result = PyTuple_Pack(3, layout.pieces, layout.summaries, run);
    PyObject *made[] = {
        run, end, previous_of, layout.previous, layout.pieces, layout.summaries, layout.tids, layout.starts,
        layout.oids, layout.entries,
    };
    for (size_t i = 0; i < Py_ARRAY_LENGTH(made); i++)
        Py_XDECREF(made[i]);
    return or_none(result);
}

/* A larch tree */

/* The link to the child of a branch that may hold the key, borrowed. */
static PyObject *link_in(PyObject *branch, const uint8_t *key)
{
    PyObject *keys = PyTuple_GET_ITEM(branch, 1), *links = PyTuple_GET_ITEM(branch, 2);
    if (!PyList_CheckExact(keys) || !PyList_CheckExact(links)
        || PyList_GET_SIZE(keys) != PyList_GET_SIZE(links))
        return NULL;
    Py_ssize_t low = 0, high = PyList_GET_SIZE(keys);
    while (low < high) {
        Py_ssize_t middle = (low + high) / 2;
        PyObject *each = PyList_GET_ITEM(keys, middle);
        if (!PyBytes_CheckExact(each) || size_of(each) != KEY_SIZE)
            return NULL;
        if (memcmp(bytes_of(each), key, KEY_SIZE) <= 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low ? PyList_GET_ITEM(links, low - 1) : NULL;
}

static int number_in(PyObject *leaf, PyObject *name, uint64_t *number)
{
    PyObject *value = PyObject_GetAttr(leaf, name);
    int status = as_unsigned(value, number);
    Py_XDECREF(value);
    return status;
}

/* Where the key is among those of a leaf; `count` or more if it is not there. */
static uint64_t place_in(PyObject *keys, uint64_t first, uint64_t count, const uint8_t *key)
{
    uint64_t low = 0, high = count;
    if (keys == Py_None) {
        uint64_t number = read_big(key, KEY_SIZE);
        return number < first ? count : number - first;
    }
    if (!PyBytes_CheckExact(keys) || size_of(keys) / KEY_SIZE != count)
        return count;
    while (low < high) {
        uint64_t middle = (low + high) / 2;
        int order = memcmp(bytes_of(keys) + middle * KEY_SIZE, key, KEY_SIZE);
        if (!order)
            return middle;
        if (order < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return count;
}

/* For a leaf whose values have one length. */
static PyObject *value_in(PyObject *leaf, const uint8_t *key)
{
    PyObject *starts = NULL, *keys = NULL, *values = NULL, *value = NULL;
    uint64_t first, count, place;
    if ((starts = PyObject_GetAttr(leaf, starts_name)) && PyRange_Check(starts)
        && (keys = PyObject_GetAttr(leaf, keys_name)) && (values = PyObject_GetAttr(leaf, values_name))
        && PyBytes_CheckExact(values) && number_in(leaf, first_name, &first) == 0
        && number_in(leaf, count_name, &count) == 0 && (place = place_in(keys, first, count, key)) < count) {
        size_t size = size_of(values) / count;
        value = PyBytes_FromStringAndSize(PyBytes_AS_STRING(values) + place * size, (Py_ssize_t)size);
    }
    Py_XDECREF(starts);
    Py_XDECREF(keys);
    Py_XDECREF(values);
    return value;
}

KERNEL_FUNCTION(find_value)
{
    if (check_arguments(args, count, "..b") < 0 || !PyDict_Check(args[1]) || size_of(args[2]) != KEY_SIZE)
        return or_none(NULL);
    PyObject *node = Py_NewRef(args[0]), *value = NULL;
    for (int level = 0; node && level < MOST_LEVELS; level++) {
        if (!PyTuple_Check(node)) {
            value = level ? value_in(node, bytes_of(args[2])) : NULL;
            break;
        }
        PyObject *link = Py_XNewRef(PyTuple_GET_SIZE(node) == 3 ? link_in(node, bytes_of(args[2])) : NULL);
        PyObject *child = link ? Py_XNewRef(PyDict_GetItemWithError(args[1], link)) : NULL;
        Py_XDECREF(link);
        Py_SETREF(node, child);
    }
    Py_XDECREF(node);
    return or_none(value);
}
