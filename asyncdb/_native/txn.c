/* The twins of the methods that every read and commit goes through. _txn/overrides.py puts them in place.
 *
 * Each does the usual case: an open transaction outside any savepoint, and a class whose state is its dict.
 * Anything else it declines, and the Python method is called. What it has done by then, that would do too.
 * A call can run any Python code, so no slot's value is used across one unless it is held.
 */
#include "kernel.h"
#include <structmember.h>

#define REFERENCE_SIZE 9
/* No tree is this deep, so a walk that goes on has met a cycle. */
#define MOST_LEVELS 64

/* What Python has told us of, in the order of overrides.py. */
enum { TXN, COUNTS, PERSISTENT, CONTAINER, MAP, ITEMS, READS, LOOKUP, CLASS_COUNT };
enum { CONTAINERS = CLASS_COUNT, PLAIN_CLASSES, MISSING, INSTANCE_SIZE, LIMITS, NAME_OF, CLOCK, GIVEN_COUNT };
static PyObject *given[GIVEN_COUNT];
#define CLASS(which) ((PyTypeObject *)given[which])
#define IS(object, which) PyObject_TypeCheck(object, CLASS(which))

/* Slots are read where they lie in the object, since a lookup by name would cost more than all the rest. */
#define SLOTS(X) \
    X(TXN, _counts) X(TXN, _fingerprints) X(TXN, _instances) X(TXN, _released) X(TXN, _renamed) \
    X(TXN, _room) X(TXN, _young) X(TXN, at) X(TXN, closed) X(TXN, core) X(TXN, guard) X(TXN, has_read_set) \
    X(TXN, new) X(TXN, read_containers) X(TXN, read_only) X(TXN, replaced) X(TXN, size) X(TXN, staged) \
    X(TXN, stored) X(TXN, touched) X(COUNTS, cache_hits) \
    X(COUNTS, objects_loaded) X(PERSISTENT, _asyncdb_oid) X(PERSISTENT, _asyncdb_txn) X(MAP, _asyncdb_items)
#define NAMES(X) \
    X(RECORD) X(TRANSACTION) X(__class__) X(_asyncdb_layout) X(_cached_nowait) X(_release) X(_start_stored) \
    X(_take_fingerprint) X(cleared) X(cls) X(enlisted) X(ghost_class) X(is_new) X(journal) X(load) X(name) \
    X(naming) X(oids) X(plain_names) X(refer) X(_current) X(version) X(writes) X(yield_due) X(_cells) \
    X(_cached) X(_v_)
#define METHODS(X) \
    X(TXN, adopt, 1) X(TXN, container, 2) X(TXN, entry_nowait, 2) X(TXN, instance_nowait, 1) X(TXN, load, 2) \
    X(TXN, object_nowait, 1) X(TXN, reference, 2) X(TXN, stage, 1) X(MAP, __setitem__, 2) \
    X(MAP, _lookup, 2) X(PERSISTENT, __setattr__, 2)

#define AS_OFFSET(cls, slot) Py_ssize_t slot;
#define AS_NAME(name) PyObject *name;
#define AS_METHOD(cls, method, arity) PyObject *method;
static struct { SLOTS(AS_OFFSET) } offsets;
static struct { NAMES(AS_NAME) } names;
static struct { METHODS(AS_METHOD) } python;

/* The object must be of the slot's class. An empty slot gives NULL. */
#define SLOT(object, slot) (*(PyObject **)((char *)(object) + offsets.slot))
#define SET(object, slot, value) Py_XSETREF(SLOT(object, slot), Py_NewRef(value))
#define ATTRIBUTE(object, name) PyObject_GetAttr(object, names.name)

static inline bool is_dict(PyObject *value) { return value && PyDict_CheckExact(value); }
static inline bool is_int(PyObject *value) { return value && PyLong_CheckExact(value); }
static inline bool is_bytes(PyObject *value) { return value && PyBytes_CheckExact(value); }

/* Whether a call has given that very object, which it lets go of. */
static bool gave(PyObject *result, PyObject *expected)
{
    Py_XDECREF(result);
    return result == expected;
}

static int append(PyObject *list, PyObject *item)
{
    return list && PyList_CheckExact(list) ? PyList_Append(list, item) : -1;
}

static int put(PyObject *dict, PyObject *key, PyObject *value)
{
    return is_dict(dict) ? PyDict_SetItem(dict, key, value) : -1;
}

static PyObject *get(PyObject *dict, PyObject *key)
{
    return is_dict(dict) ? Py_XNewRef(PyDict_GetItemWithError(dict, key)) : NULL;
}

/* -1 if it is no int of 63 bits. */
static long long number_in(PyObject *value)
{
    int overflow;
    return is_int(value) ? PyLong_AsLongLongAndOverflow(value, &overflow) : -1;
}

static int add_to(PyObject **slot, long long amount)
{
    PyObject *sum = PyLong_FromLongLong(number_in(*slot) + amount);
    if (sum)
        Py_XSETREF(*slot, sum);
    return sum ? 0 : -1;
}

#define COUNT(txn, slot) \
    (SLOT(txn, _counts) && IS(SLOT(txn, _counts), COUNTS) ? add_to(&SLOT(SLOT(txn, _counts), slot), 1) : 0)

static bool is_usual(PyObject *txn)
{
    return txn && IS(txn, TXN) && SLOT(txn, closed) == Py_False && SLOT(txn, guard) == Py_None
        && SLOT(txn, replaced) == Py_None;
}

static bool is_writable(PyObject *txn) { return is_usual(txn) && SLOT(txn, read_only) == Py_False; }

static bool has_time(PyObject *txn)
{
    PyObject *due = SLOT(txn, core) ? ATTRIBUTE(SLOT(txn, core), yield_due) : NULL;
    PyObject *now = due && PyFloat_Check(due) ? PyObject_CallNoArgs(given[CLOCK]) : NULL;
    bool has = now && PyFloat_Check(now) && PyFloat_AS_DOUBLE(now) <= PyFloat_AS_DOUBLE(due);
    Py_XDECREF(due);
    Py_XDECREF(now);
    return has;
}

/* Records and keys */

/* NULL also if it would have to wait. */
static PyObject *record_nowait(PyObject *txn, PyObject *oid)
{
    PyObject *cached = get(SLOT(txn, _young), oid), *data = NULL;
    long long at = number_in(SLOT(txn, at));
    bool is_hit =
        cached && Py_IS_TYPE(cached, &CachedType) && at >= 0 && ((Cached *)cached)->tid <= (uint64_t)at;
    if (!is_hit && !PyErr_Occurred())
        Py_XSETREF(cached, PyObject_CallMethodOneArg(txn, names._cached_nowait, oid));
    else if (COUNT(txn, cache_hits) < 0)
        Py_CLEAR(cached);
    if (cached && Py_IS_TYPE(cached, &CachedType))
        data = Py_NewRef(((Cached *)cached)->data);
    Py_XDECREF(cached);
    return data;
}

static int add_read(PyObject *txn, PyObject *tree, PyObject *key)
{
    if (SLOT(txn, has_read_set) == Py_False)
        return 0;
    PyObject *reads = get(SLOT(txn, read_containers), tree);
    if (!reads && !PyErr_Occurred() && (reads = PyObject_CallNoArgs(given[READS]))
        && put(SLOT(txn, read_containers), tree, reads) < 0)
        Py_CLEAR(reads);
    int status = reads ? PySet_Add(reads, key) : -1;
    Py_XDECREF(reads);
    return status;
}

static PyObject *target_of(const uint8_t *reference)
{
    return PyLong_FromUnsignedLongLong(read_little(reference + 1, OID_SIZE));
}

/* It searches nodes as they are stored, so a lookup decodes none. */
static PyObject *do_entry_nowait(PyObject *txn, PyObject *tree, PyObject *key)
{
    if (!is_int(tree) || !is_bytes(key) || add_read(txn, tree, key) < 0)
        return NULL;
    PyObject *oid = Py_NewRef(tree), *found = NULL;
    for (int level = 0; oid && level < MOST_LEVELS; level++) {
        PyObject *node = record_nowait(txn, oid);
        Py_CLEAR(oid);
        bool is_leaf;
        Slice entry = {NULL, 0};
        if (node && entry_in(node, (Slice){bytes_of(key), size_of(key)}, &is_leaf, &entry) == 0) {
            if (is_leaf && entry.start)
                found = PyBytes_FromStringAndSize((const char *)entry.start, (Py_ssize_t)entry.size);
            else if (is_leaf)
                found = Py_NewRef(Py_None);
            else if (entry.size == REFERENCE_SIZE)
                oid = target_of(entry.start);
        }
        Py_XDECREF(node);
    }
    Py_XDECREF(oid);
    return found;
}

/* The identity map */

/* None if there is no instance yet. */
static PyObject *held(PyObject *txn, PyObject *oid)
{
    PyObject *obj = get(SLOT(txn, _instances), oid);
    if (!obj && !PyErr_Occurred() && (obj = get(SLOT(txn, _released), oid)))
        Py_SETREF(obj, PyObject_CallNoArgs(obj));
    return or_none(obj);
}

static PyObject *new_instance(PyTypeObject *cls, PyObject *oid, PyObject *txn)
{
    if (!PyType_IsSubtype(cls, CLASS(PERSISTENT)))
        return NULL;
    /* Not `object.__new__`, which would make room for fields. It gets a whole dict of them. */
    PyObject *obj = cls->tp_alloc(cls, 0);
    if (obj) {
        SET(obj, _asyncdb_oid, oid);
        SET(obj, _asyncdb_txn, txn);
    }
    return obj;
}

static PyObject *do_container(PyObject *txn, PyObject *oid, PyObject *cls)
{
    if (SLOT(txn, closed) != Py_False || !is_int(oid) || !PyType_Check(cls))
        return NULL;
    PyObject *container = held(txn, oid);
    if (container != Py_None)
        return container;
    Py_SETREF(container, new_instance((PyTypeObject *)cls, oid, txn));
    if (container && IS(container, MAP))
        SET(container, _asyncdb_items, Py_None);
    else if (container && !gave(PyObject_CallMethodNoArgs(container, names._start_stored), Py_None))
        Py_CLEAR(container);
    if (container && put(SLOT(txn, _instances), oid, container) < 0)
        Py_CLEAR(container);
    return container;
}

static bool has_names(PyObject *state, PyObject *wanted)
{
    if (!is_dict(state) || !PyTuple_Check(wanted) || PyDict_GET_SIZE(state) != PyTuple_GET_SIZE(wanted))
        return false;
    PyObject *name;
    Py_ssize_t position = 0;
    for (Py_ssize_t i = 0; PyDict_Next(state, &position, &name, NULL); i++)
        if (name != PyTuple_GET_ITEM(wanted, i))
            return false;
    return true;
}

/* A new instance, or the ghost woken, with `state` as its dict. */
static PyObject *filled(PyObject *txn, PyObject *oid, PyObject *cls, PyObject *ghost_class, PyObject *state)
{
    /* Only now, since a state that refers to its own object has made the instance. */
    PyObject *obj = held(txn, oid), *fields = NULL;
    if (obj == Py_None)
        Py_SETREF(obj, new_instance((PyTypeObject *)cls, oid, txn));
    else if (obj
        && ((PyObject *)Py_TYPE(obj) != ghost_class || !(fields = PyObject_GenericGetDict(obj, NULL))
            || PyObject_GenericSetAttr(obj, names.__class__, cls) < 0))
        Py_CLEAR(obj);
    /* A ghost's dict may hold volatile attributes. */
    if (obj
        && (fields && PyDict_GET_SIZE(fields) ? PyDict_Update(fields, state)
                                              : PyObject_GenericSetDict(obj, state, NULL)) < 0)
        Py_CLEAR(obj);
    Py_XDECREF(fields);
    return obj;
}

static int note_loaded(PyObject *txn, PyObject *oid, PyObject *obj, PyObject *record, bool exact)
{
    if (put(SLOT(txn, _instances), oid, obj) < 0 || COUNT(txn, objects_loaded) < 0)
        return -1;
    if (SLOT(txn, read_only) == Py_False) {
        if (put(SLOT(txn, stored), oid, record) < 0 || append(SLOT(txn, touched), obj) < 0)
            return -1;
        return exact || gave(PyObject_CallMethodOneArg(txn, names._take_fingerprint, obj), Py_None) ? 0 : -1;
    }
    if (add_to(&SLOT(txn, _room), -(long long)size_of(record) - number_in(given[INSTANCE_SIZE])) < 0)
        return -1;
    return number_in(SLOT(txn, _room)) >= 0 || gave(PyObject_CallMethodNoArgs(txn, names._release), Py_None)
        ? 0 : -1;
}

/* The class, that of its ghosts, its version, the names of its fields, and a dict of those. */
static PyObject *plain_class(PyObject *name)
{
    PyObject *plain = get(given[PLAIN_CLASSES], name);
    if (plain
        && !(PyTuple_Check(plain) && PyTuple_GET_SIZE(plain) == 5
            && PyType_Check(PyTuple_GET_ITEM(plain, 0))))
        Py_CLEAR(plain);
    return plain;
}

static PyObject *load_named(PyObject *txn, PyObject *oid, PyObject *record, PyObject *name)
{
    PyObject *plain = plain_class(name), *state = NULL, *obj = NULL;
    bool exact;
    if (plain && number_in(PyTuple_GET_ITEM(plain, 2)) == (long long)read_little(bytes_of(record) + 2, 2)
        && (state = fields_in(
                record, PyTuple_GET_ITEM(plain, 3), PyTuple_GET_ITEM(plain, 4), txn, given[NAME_OF], &exact))
        && (obj = filled(txn, oid, PyTuple_GET_ITEM(plain, 0), PyTuple_GET_ITEM(plain, 1), state))
        && note_loaded(txn, oid, obj, record, exact) < 0)
        Py_CLEAR(obj);
    Py_XDECREF(plain);
    Py_XDECREF(state);
    return obj;
}

static PyObject *do_load(PyObject *txn, PyObject *oid, PyObject *record)
{
    bool is_fit = SLOT(txn, closed) == Py_False && SLOT(txn, replaced) == Py_None && is_int(oid);
    PyObject *name = is_fit && is_bytes(record) ? class_name_in(record) : NULL;
    PyObject *obj = name ? load_named(txn, oid, record, name) : NULL;
    Py_XDECREF(name);
    return obj;
}

/* An attribute of the layout of a class. */
static PyObject *of_layout(PyTypeObject *cls, PyObject *name)
{
    PyObject *found = ATTRIBUTE((PyObject *)cls, _asyncdb_layout);
    if (found)
        Py_SETREF(found, PyObject_GetAttr(found, name));
    return found;
}

static PyObject *do_reference(PyObject *txn, PyObject *oid, PyObject *name)
{
    PyObject *obj = is_int(oid) && PyUnicode_CheckExact(name) ? held(txn, oid) : NULL;
    if (obj != Py_None)
        return obj;
    Py_CLEAR(obj);
    PyObject *plain = plain_class(name);
    PyObject *cls = plain ? of_layout((PyTypeObject *)PyTuple_GET_ITEM(plain, 0), names.ghost_class) : NULL;
    if (cls && PyType_Check(cls) && (obj = new_instance((PyTypeObject *)cls, oid, txn))
        && put(SLOT(txn, _instances), oid, obj) < 0)
        Py_CLEAR(obj);
    Py_XDECREF(plain);
    Py_XDECREF(cls);
    return obj;
}

static PyObject *do_instance_nowait(PyObject *txn, PyObject *oid)
{
    PyObject *obj = is_usual(txn) && is_int(oid) ? held(txn, oid) : NULL;
    if (!obj)
        return NULL;
    PyTypeObject *type = Py_TYPE(obj);
    if (obj != Py_None && !gave(of_layout(type, names.ghost_class), (PyObject *)type) && !PyErr_Occurred())
        return obj;
    Py_CLEAR(obj);
    if (PyErr_Occurred())
        return NULL;
    PyObject *record = record_nowait(txn, oid), *name = record ? class_name_in(record) : NULL;
    PyObject *cls = name ? get(given[CONTAINERS], name) : NULL;
    if (cls)
        obj = do_container(txn, oid, cls);
    else if (name && !Py_IS_TYPE(txn, CLASS(TXN))) /* A subclass may have a `load` of its own. */
        obj = PyObject_CallMethodObjArgs(txn, names.load, oid, record, NULL);
    else if (name && !(obj = load_named(txn, oid, record, name)) && !PyErr_Occurred())
        obj = PyObject_CallFunctionObjArgs(python.load, txn, oid, record, NULL);
    else if (!record)
        obj = or_none(NULL);
    Py_XDECREF(record);
    Py_XDECREF(name);
    Py_XDECREF(cls);
    return obj;
}

static PyObject *object_in(PyObject *txn, PyObject *entry)
{
    if (!is_bytes(entry) || size_of(entry) != REFERENCE_SIZE || *bytes_of(entry) != 'R')
        return NULL;
    PyObject *oid = target_of(bytes_of(entry)), *obj = oid ? do_instance_nowait(txn, oid) : NULL;
    Py_XDECREF(oid);
    return obj;
}

static PyObject *do_object_nowait(PyObject *txn, PyObject *entry)
{
    return has_time(txn) ? object_in(txn, entry) : NULL;
}

/* Maps */

static PyObject *do__lookup(PyObject *map, PyObject *key, PyObject *otherwise)
{
    return deferred_lookup(CLASS(LOOKUP), map, key, otherwise);
}

/* The own writes of a map that was neither made nor cleared in this transaction, if they lack the key. */
static PyObject *writes_without(PyObject *items, PyObject *key)
{
    if (!items || !gave(ATTRIBUTE(items, is_new), Py_False) || !gave(ATTRIBUTE(items, cleared), Py_False))
        return NULL;
    PyObject *writes = ATTRIBUTE(items, writes);
    if (writes && (!is_dict(writes) || PyDict_Contains(writes, key)))
        Py_CLEAR(writes);
    return writes;
}

PyObject *value_nowait(PyObject *map, PyObject *key, PyObject *otherwise)
{
    PyObject *txn = Py_XNewRef(SLOT(map, _asyncdb_txn)), *tree = Py_XNewRef(SLOT(map, _asyncdb_oid));
    PyObject *items = Py_XNewRef(SLOT(map, _asyncdb_items)), *writes = NULL, *entry = NULL, *value = NULL;
    PyObject *encoded = is_usual(txn) && has_time(txn) ? encoded_key(key) : NULL;
    if (encoded && (items == Py_None || (writes = writes_without(items, encoded))))
        entry = do_entry_nowait(txn, tree, encoded);
    if (entry == Py_None)
        value = otherwise == given[MISSING] ? NULL : Py_NewRef(otherwise);
    else if ((value = object_in(txn, entry)) == Py_None)
        Py_CLEAR(value);
    PyObject *used[] = {txn, tree, items, writes, encoded, entry};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(used); i++)
        Py_XDECREF(used[i]);
    return value;
}

/* The step of a bulk load: a new object under a new, plain key, in a map that was the last to be changed. */
static PyObject *do___setitem__(PyObject *map, PyObject *key, PyObject *value)
{
    PyObject *items = SLOT(map, _asyncdb_items);
    if (!items || !Py_IS_TYPE(items, CLASS(ITEMS)) || !is_writable(SLOT(map, _asyncdb_txn))
        || !(PyLong_CheckExact(key) || PyUnicode_CheckExact(key) || PyBytes_CheckExact(key))
        || !IS(value, PERSISTENT) || IS(value, CONTAINER) || SLOT(value, _asyncdb_txn) != Py_None)
        return NULL;
    Py_INCREF(items);
    PyObject *enlisted = ATTRIBUTE(SLOT(map, _asyncdb_txn), enlisted), *participant = NULL;
    Py_ssize_t position = 0;
    if (is_dict(enlisted) && PyDict_GET_SIZE(enlisted) == 1)
        PyDict_Next(enlisted, &position, NULL, &participant);
    PyObject *encoded = participant == items ? encoded_key(key) : NULL, *journal = NULL;
    PyObject *writes = encoded ? writes_without(items, encoded) : NULL;
    bool is_done = writes && gave(ATTRIBUTE(items, _cells), Py_None) && (journal = ATTRIBUTE(items, journal))
        && put(writes, encoded, value) == 0 && append(journal, encoded) == 0;
    PyObject *used[] = {items, enlisted, encoded, writes, journal};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(used); i++)
        Py_XDECREF(used[i]);
    return is_done ? Py_NewRef(Py_None) : NULL;
}

/* Changes */

/* Whether `Layout.is_volatile` is sure to say no. */
static bool is_stored_name(PyTypeObject *cls, PyObject *name)
{
    if (!PyUnicode_CheckExact(name) || PyUnicode_Tailmatch(name, names._v_, 0, PY_SSIZE_T_MAX, -1))
        return false;
    PyObject *cached = of_layout(cls, names._cached);
    bool is = cached && PySet_Contains(cached, name) == 0;
    Py_XDECREF(cached);
    return is;
}

static PyObject *do___setattr__(PyObject *obj, PyObject *name, PyObject *value)
{
    PyObject *txn = SLOT(obj, _asyncdb_txn);
    if (txn != Py_None
        && (!is_writable(txn) || !is_stored_name(Py_TYPE(obj), name) || append(SLOT(txn, touched), obj) < 0))
        return NULL;
    return PyObject_GenericSetAttr(obj, name, value) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *do_adopt(PyObject *txn, PyObject *obj)
{
    if (!IS(obj, PERSISTENT) || IS(obj, CONTAINER))
        return NULL;
    if (SLOT(obj, _asyncdb_txn) != Py_None)
        return SLOT(obj, _asyncdb_txn) == txn ? Py_XNewRef(SLOT(obj, _asyncdb_oid)) : NULL;
    if (SLOT(txn, closed) != Py_False || SLOT(txn, read_only) != Py_False || !SLOT(txn, core))
        return NULL;
    PyObject *oid = ATTRIBUTE(SLOT(txn, core), oids);
    if (oid)
        Py_SETREF(oid, ATTRIBUTE(oid, _current));
    if (oid)
        Py_SETREF(oid, PyIter_Check(oid) ? PyIter_Next(oid) : NULL);
    if (!oid)
        return NULL;
    SET(obj, _asyncdb_oid, oid);
    SET(obj, _asyncdb_txn, txn);
    if (put(SLOT(txn, _instances), oid, obj) < 0 || append(SLOT(txn, new), obj) < 0
        || append(SLOT(txn, touched), obj) < 0)
        Py_CLEAR(oid);
    return oid;
}

static PyObject *plain_record(PyObject *txn, PyObject *obj)
{
    PyObject *layout = ATTRIBUTE((PyObject *)Py_TYPE(obj), _asyncdb_layout);
    PyObject *wanted = NULL, *fields = NULL, *naming = NULL, *name = NULL, *version = NULL, *refer = NULL;
    bool is_plain = layout && gave(ATTRIBUTE(layout, cls), (PyObject *)Py_TYPE(obj))
        && (wanted = ATTRIBUTE(layout, plain_names)) && (fields = PyObject_GenericGetDict(obj, NULL))
        && has_names(fields, wanted) && (naming = ATTRIBUTE(layout, naming))
        && (name = ATTRIBUTE(naming, name)) && PyUnicode_Check(name)
        && is_int(version = ATTRIBUTE(naming, version)) && (refer = ATTRIBUTE(txn, refer));
    PyObject *record = is_plain ? dumped(name, version, fields, refer, CLASS(PERSISTENT)) : NULL;
    PyObject *used[] = {layout, wanted, fields, naming, name, version, refer};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(used); i++)
        Py_XDECREF(used[i]);
    return record;
}

static bool is_within(PyObject *limit_name, long long size)
{
    PyObject *limit = PyObject_GetAttr(given[LIMITS], limit_name);
    bool is = size <= number_in(limit);
    Py_XDECREF(limit);
    return is;
}

static PyObject *do_stage(PyObject *txn, PyObject *obj)
{
    if (!IS(obj, PERSISTENT) || !is_int(SLOT(obj, _asyncdb_oid)) || SLOT(txn, _renamed) != Py_None
        || !is_dict(SLOT(txn, _fingerprints)) || PyDict_GET_SIZE(SLOT(txn, _fingerprints)))
        return NULL;
    PyObject *oid = Py_NewRef(SLOT(obj, _asyncdb_oid)), *record = plain_record(txn, obj);
    PyObject *stored = record ? get(SLOT(txn, stored), oid) : NULL;
    bool is_done = record && !PyErr_Occurred();
    if (is_done && is_bytes(stored)
        && might_be_same(record, stored) && !differs_in_a_value(record, stored))
        is_done = PyObject_RichCompareBool(record, stored, Py_EQ) > 0;
    else if (is_done) {
        long long size = (long long)size_of(record);
        is_done = is_within(names.RECORD, size)
            && is_within(names.TRANSACTION, number_in(SLOT(txn, size)) + size)
            && put(SLOT(txn, staged), oid, record) == 0 && add_to(&SLOT(txn, size), size) == 0;
    }
    Py_DECREF(oid);
    Py_XDECREF(record);
    Py_XDECREF(stored);
    return is_done ? Py_NewRef(Py_None) : NULL;
}

/* Putting them in place */

static PyObject *in_python(
    PyObject *method, PyObject *self, PyObject *const *args, Py_ssize_t count, PyObject *keys)
{
    PyObject *bound = PyErr_Occurred() ? NULL : PyMethod_New(method, self);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, (size_t)count, keys) : NULL;
    Py_XDECREF(bound);
    return result;
}

#define ARGUMENTS_1 args[0]
#define ARGUMENTS_2 args[0], args[1]
#define AS_TWIN(cls, method, arity) \
    static PyObject *twin_##method(PyObject *self, PyObject *const *args, Py_ssize_t count, PyObject *keys) \
    { \
        PyObject *result = count == arity && !keys ? do_##method(self, ARGUMENTS_##arity) : NULL; \
        return result ? result : in_python(python.method, self, args, count, keys); \
    }
METHODS(AS_TWIN)

KERNEL_FUNCTION(without_owner)
{
    if (check_arguments(args, count, ".") < 0)
        return NULL;
    if (!given[PERSISTENT] || !IS(args[0], PERSISTENT))
        Py_RETURN_NONE;
    SET(args[0], _asyncdb_oid, Py_None);
    SET(args[0], _asyncdb_txn, Py_None);
    return Py_NewRef(args[0]);
}

#define DEFINITION(method) \
    {#method, (PyCFunction)(void (*)(void))twin_##method, METH_FASTCALL | METH_KEYWORDS, NULL}
#define AS_ENTRY(cls, method, arity) {DEFINITION(method), &python.method, cls},

KERNEL_FUNCTION(twin_of)
{
    static struct {
        PyMethodDef definition;
        PyObject **python;
        int cls;
    } twins[] = {METHODS(AS_ENTRY)};
    if (check_arguments(args, count, "s.") < 0)
        return NULL;
    for (size_t i = 0; given[TXN] && i < Py_ARRAY_LENGTH(twins); i++) {
        PyMethodDef *definition = &twins[i].definition;
        if (PyUnicode_CompareWithASCIIString(args[0], definition->ml_name))
            continue;
        Py_XSETREF(*twins[i].python, Py_NewRef(args[1]));
        return PyDescr_NewMethod(CLASS(twins[i].cls), definition);
    }
    return PyErr_Format(PyExc_ValueError, "the kernel has no twin of %U, or knows no classes yet", args[0]);
}

static int find_slot(PyObject *cls, const char *name, Py_ssize_t *offset)
{
    PyObject *slot = PyObject_GetAttrString(cls, name);
    bool is_slot = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type) && (PyObject *)PyDescr_TYPE(slot) == cls
        && ((PyMemberDescrObject *)slot)->d_member->type == T_OBJECT_EX;
    if (is_slot)
        *offset = ((PyMemberDescrObject *)slot)->d_member->offset;
    else if (slot)
        PyErr_Format(PyExc_TypeError, "%s is no slot of %R", name, cls);
    Py_XDECREF(slot);
    return is_slot ? 0 : -1;
}

#define FIND(cls, slot) && find_slot(args[cls], #slot, &offsets.slot) == 0
#define INTERN(name) && (names.name || (names.name = PyUnicode_InternFromString(#name)))

KERNEL_FUNCTION(bind_classes)
{
    if (check_arguments(args, count, "tttttttt...i...") < 0)
        return NULL;
    if (!PyType_IsSubtype((PyTypeObject *)args[LOOKUP], &WrapperType)
        || !PyType_IsSubtype((PyTypeObject *)args[MAP], (PyTypeObject *)args[PERSISTENT]))
        return PyErr_Format(PyExc_TypeError, "these are not the classes that the kernel was written for");
    if (!(true NAMES(INTERN) SLOTS(FIND)))
        return NULL;
    for (int i = 0; i < GIVEN_COUNT; i++)
        Py_XSETREF(given[i], Py_NewRef(args[i]));
    Py_RETURN_NONE;
}
