/* What the twins of methods share. _txn/overrides.py puts them in place.
 *
 * Each does the usual case: an open transaction outside any savepoint, and a class whose state is its dict.
 * Anything else it declines, and the Python method is called. What it has done by then, that would do too.
 * A call can run any Python code, so no slot's value is used across one unless it is held.
 */
#ifndef ASYNCDB_TWINS_H
#define ASYNCDB_TWINS_H

#include "kernel.h"

/* What Python has told us of, in the order of overrides.py. */
enum { TXN, COUNTS, PERSISTENT, CONTAINER, MAP, ITEMS, READS, LOOKUP, REQUEST, BATCH, LOGGED, CLASS_COUNT };
enum {
    CONTAINERS = CLASS_COUNT, PLAIN_CLASSES, MISSING, INSTANCE_SIZE, LIMITS, NAME_OF, CLOCK, SNAPSHOT_ROOM,
    OPEN_FOR_WRITING, NOTHING, MEMBERSHIP_OID, RECORD_OVERHEAD, GIVEN_COUNT
};
extern PyObject *given[GIVEN_COUNT];
#define CLASS(which) ((PyTypeObject *)given[which])
#define IS(object, which) PyObject_TypeCheck(object, CLASS(which))

/* Slots are read where they lie in the object, since a lookup by name would cost more than all the rest. */
#define SLOTS(X) \
    X(TXN, _counts) X(TXN, _fingerprints) X(TXN, _instances) X(TXN, _released) X(TXN, _renamed) \
    X(TXN, _room) X(TXN, _sweep_at) X(TXN, _young) X(TXN, at) X(TXN, blob_source) X(TXN, blobs) \
    X(TXN, closed) X(TXN, core) X(TXN, enlisted) X(TXN, format) X(TXN, guard) X(TXN, has_read_set) \
    X(TXN, has_rules) X(TXN, is_committing) X(TXN, looking) X(TXN, new) X(TXN, participants) \
    X(TXN, read_containers) X(TXN, read_only) X(TXN, read_records) X(TXN, refusal) X(TXN, replaced) \
    X(TXN, size) X(TXN, staged) X(TXN, stored) X(TXN, timing) X(TXN, touched) X(TXN, tracker) \
    X(TXN, undo_log) X(TXN, references) \
    X(COUNTS, cache_hits) X(COUNTS, objects_loaded) \
    X(PERSISTENT, _asyncdb_oid) X(PERSISTENT, _asyncdb_txn) X(MAP, _asyncdb_items) \
    X(BATCH, _accepted) X(BATCH, _ledger) X(BATCH, _logged) X(BATCH, _newest) X(BATCH, _now) \
    X(BATCH, _recent) X(BATCH, _tid) X(BATCH, logged_size)
#define REQUEST_SLOTS(X) \
    X(at) X(records) X(edits) X(flags) X(objects) X(containers) X(blobs) X(user) X(description) X(format) \
    X(reservation) X(waiter) X(handover) X(is_done) X(tid) X(conflict) X(error)
#define NAMES(X) \
    X(RECORD) X(TRANSACTION) X(__class__) X(_asyncdb_layout) X(_cached) X(_cached_nowait) X(_cells) \
    X(_current) X(_release) X(_start_stored) X(_take_fingerprint) X(_v_) X(backend) X(blobs) X(cache) \
    X(cleared) X(cls) X(counts) X(ghost_class) X(is_new) X(items) X(journal) X(last_tid) X(load) X(name) \
    X(naming) X(oids) X(plain_names) X(readers) X(refer) X(since) X(storage) X(version) X(writes) \
    X(written) X(yield_due) X(young)
/* Each with its number of arguments after `self`. */
#define METHODS(X) \
    X(TXN, __init__, 2) X(TXN, adopt, 1) X(TXN, close, ANY) X(TXN, container, 2) X(TXN, entry_nowait, 2) \
    X(TXN, instance_nowait, 1) X(TXN, load, 2) X(TXN, object_nowait, 1) \
    X(TXN, prepare, 0) X(TXN, reference, 2) X(TXN, stage, 1) X(MAP, __setitem__, 2) X(MAP, _lookup, 2) \
    X(PERSISTENT, __setattr__, 2) X(BATCH, add, 1)

#define AS_OFFSET(cls, slot) Py_ssize_t slot;
#define AS_REQUEST_OFFSET(slot) Py_ssize_t request_##slot;
#define AS_NAME(name) PyObject *name;
#define AS_METHOD(cls, method, arity) PyObject *method;
extern struct offsets { SLOTS(AS_OFFSET) REQUEST_SLOTS(AS_REQUEST_OFFSET) } offsets;
extern struct names { NAMES(AS_NAME) } names;
extern struct python { METHODS(AS_METHOD) } python;

#define PARAMETERS_ANY
#define PARAMETERS_0
#define PARAMETERS_1 , PyObject *
#define PARAMETERS_2 , PyObject *, PyObject *
#define AS_PROTOTYPE(cls, method, arity) PyObject *do_##method(PyObject *self PARAMETERS_##arity);
METHODS(AS_PROTOTYPE)

/* Whether it is not yet time to yield to the loop. */
bool has_time(PyObject *txn);
/* The stored entry, or None. It does not count as read. */
PyObject *entry_under(PyObject *txn, PyObject *tree, Slice key);
int add_read(PyObject *txn, PyObject *tree, PyObject *key);

/* The object must be of the slot's class. An empty slot gives NULL. */
#define SLOT(object, slot) (*(PyObject **)((char *)(object) + offsets.slot))
#define SET(object, slot, value) Py_XSETREF(SLOT(object, slot), Py_NewRef(value))
#define ATTRIBUTE(object, name) PyObject_GetAttr(object, names.name)

static inline bool is_dict(PyObject *value) { return value && PyDict_CheckExact(value); }
static inline bool is_int(PyObject *value) { return value && PyLong_CheckExact(value); }
static inline bool is_bytes(PyObject *value) { return value && PyBytes_CheckExact(value); }

/* Whether a call has given that very object, which it lets go of. */
static inline bool gave(PyObject *result, PyObject *expected)
{
    Py_XDECREF(result);
    return result == expected;
}

static inline int append(PyObject *list, PyObject *item)
{
    return list && PyList_CheckExact(list) ? PyList_Append(list, item) : -1;
}

static inline int put(PyObject *dict, PyObject *key, PyObject *value)
{
    return is_dict(dict) ? PyDict_SetItem(dict, key, value) : -1;
}

static inline PyObject *get(PyObject *dict, PyObject *key)
{
    return is_dict(dict) ? Py_XNewRef(PyDict_GetItemWithError(dict, key)) : NULL;
}

/* -1 if it is no int of 63 bits. */
static inline long long number_in(PyObject *value)
{
    int overflow;
    return is_int(value) ? PyLong_AsLongLongAndOverflow(value, &overflow) : -1;
}

static inline int add_to(PyObject **slot, long long amount)
{
    PyObject *sum = PyLong_FromLongLong(number_in(*slot) + amount);
    if (sum)
        Py_XSETREF(*slot, sum);
    return sum ? 0 : -1;
}

#define COUNT(txn, slot) \
    (SLOT(txn, _counts) && IS(SLOT(txn, _counts), COUNTS) ? add_to(&SLOT(SLOT(txn, _counts), slot), 1) : 0)

static inline bool is_usual(PyObject *txn)
{
    return txn && IS(txn, TXN) && SLOT(txn, closed) == Py_False && SLOT(txn, guard) == Py_None
        && SLOT(txn, replaced) == Py_None;
}

static inline bool is_writable(PyObject *txn) { return is_usual(txn) && SLOT(txn, read_only) == Py_False; }

static inline PyObject *attribute_of(PyObject *holder, PyObject *outer, PyObject *inner)
{
    PyObject *found = PyObject_GetAttr(holder, outer);
    if (found)
        Py_SETREF(found, PyObject_GetAttr(found, inner));
    return found;
}

/* An attribute of the layout of a class. */
static inline PyObject *of_layout(PyTypeObject *cls, PyObject *name)
{
    return attribute_of((PyObject *)cls, names._asyncdb_layout, name);
}

/* True also after an error. */
static inline bool may_be_ghost(PyObject *obj)
{
    return gave(of_layout(Py_TYPE(obj), names.ghost_class), (PyObject *)Py_TYPE(obj)) || PyErr_Occurred();
}

static inline bool has_no_attributes(PyObject *obj)
{
    PyObject *fields = PyObject_GenericGetDict(obj, NULL);
    bool has_none = fields && !PyDict_GET_SIZE(fields);
    Py_XDECREF(fields);
    return has_none;
}

static inline bool is_within(PyObject *limit_name, long long size)
{
    PyObject *limit = PyObject_GetAttr(given[LIMITS], limit_name);
    bool is = size <= number_in(limit);
    Py_XDECREF(limit);
    return is;
}

#endif
