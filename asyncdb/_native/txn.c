/* The twins of the methods that every read goes through, and of the write of a map's key. */
#include "twins.h"

#define REFERENCE_SIZE 9
/* No tree is this deep, so a walk that goes on has met a cycle. */
#define MOST_LEVELS 64

bool has_time(PyObject *txn)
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
static Cached *cached_nowait(PyObject *txn, PyObject *oid)
{
    PyObject *cached = get(SLOT(txn, _young), oid);
    long long at = number_in(SLOT(txn, at));
    bool is_hit =
        cached && Py_IS_TYPE(cached, &CachedType) && at >= 0 && ((Cached *)cached)->tid <= (uint64_t)at;
    if (!is_hit && !PyErr_Occurred())
        Py_XSETREF(cached, PyObject_CallMethodOneArg(txn, names._cached_nowait, oid));
    else if (COUNT(txn, cache_hits) < 0)
        Py_CLEAR(cached);
    if (cached && !Py_IS_TYPE(cached, &CachedType))
        Py_CLEAR(cached);
    return (Cached *)cached;
}

int add_read(PyObject *txn, PyObject *tree, PyObject *key)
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
PyObject *entry_under(PyObject *txn, PyObject *tree, Slice key)
{
    PyObject *oid = Py_NewRef(tree), *found = NULL;
    for (int level = 0; oid && level < MOST_LEVELS; level++) {
        Cached *node = cached_nowait(txn, oid);
        Py_CLEAR(oid);
        bool is_leaf;
        Slice entry = {NULL, 0};
        if (node && !node->tid && !size_of(node->data)) /* A reserved tree that was never written. */
            found = Py_NewRef(Py_None);
        else if (node && entry_in(node->data, key, &is_leaf, &entry) == 0) {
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

PyObject *do_entry_nowait(PyObject *txn, PyObject *tree, PyObject *key)
{
    if (!is_int(tree) || !is_bytes(key) || add_read(txn, tree, key) < 0)
        return NULL;
    return entry_under(txn, tree, (Slice){bytes_of(key), size_of(key)});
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

PyObject *do_container(PyObject *txn, PyObject *oid, PyObject *cls)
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

/* A new instance, or the ghost woken, with `state` as its dict. */
static PyObject *filled(PyObject *txn, PyObject *oid, PyObject *cls, PyObject *ghost_class, PyObject *state)
{
    /* Only now, since a state that refers to its own object has made the instance. */
    PyObject *obj = held(txn, oid);
    if (obj == Py_None)
        Py_SETREF(obj, new_instance((PyTypeObject *)cls, oid, txn));
    else if (obj
        && ((PyObject *)Py_TYPE(obj) != ghost_class || !has_no_attributes(obj)
            || PyObject_GenericSetAttr(obj, names.__class__, cls) < 0))
        Py_CLEAR(obj);
    if (obj && PyObject_GenericSetDict(obj, state, NULL) < 0)
        Py_CLEAR(obj);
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

PyObject *do_load(PyObject *txn, PyObject *oid, PyObject *record)
{
    bool is_fit = SLOT(txn, closed) == Py_False && SLOT(txn, replaced) == Py_None && is_int(oid);
    PyObject *name = is_fit && is_bytes(record) ? class_name_in(record) : NULL;
    PyObject *obj = name ? load_named(txn, oid, record, name) : NULL;
    Py_XDECREF(name);
    return obj;
}

PyObject *do_reference(PyObject *txn, PyObject *oid, PyObject *name)
{
    PyObject *obj = is_int(oid) && PyUnicode_CheckExact(name) ? held(txn, oid) : NULL;
    if (obj != Py_None)
        return obj;
    Py_CLEAR(obj);
    PyObject *plain = plain_class(name);
    PyObject *cls = plain ? of_layout((PyTypeObject *)PyTuple_GET_ITEM(plain, 0), names.ghost_class) : NULL;
    if (cls && PyType_Check(cls) && (obj = new_instance((PyTypeObject *)cls, oid, txn))
        && (put(SLOT(txn, _instances), oid, obj) < 0
            || (SLOT(txn, read_only) == Py_False && append(SLOT(txn, references), obj) < 0)))
        Py_CLEAR(obj);
    Py_XDECREF(plain);
    Py_XDECREF(cls);
    return obj;
}

PyObject *do_instance_nowait(PyObject *txn, PyObject *oid)
{
    PyObject *obj = is_usual(txn) && is_int(oid) ? held(txn, oid) : NULL;
    if (!obj)
        return NULL;
    if (obj != Py_None && !may_be_ghost(obj))
        return obj;
    Py_CLEAR(obj);
    if (PyErr_Occurred())
        return NULL;
    Cached *cached = cached_nowait(txn, oid);
    PyObject *record = cached ? cached->data : NULL, *name = record ? class_name_in(record) : NULL;
    PyObject *cls = name ? get(given[CONTAINERS], name) : NULL;
    if (cls)
        obj = do_container(txn, oid, cls);
    else if (name && !Py_IS_TYPE(txn, CLASS(TXN))) /* A subclass may have a `load` of its own. */
        obj = PyObject_CallMethodObjArgs(txn, names.load, oid, record, NULL);
    else if (name && !(obj = load_named(txn, oid, record, name)) && !PyErr_Occurred())
        obj = PyObject_CallFunctionObjArgs(python.load, txn, oid, record, NULL);
    else if (!record)
        obj = or_none(NULL);
    Py_XDECREF(cached);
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

PyObject *do_object_nowait(PyObject *txn, PyObject *entry)
{
    return has_time(txn) ? object_in(txn, entry) : NULL;
}

/* Maps */

PyObject *do__lookup(PyObject *map, PyObject *key, PyObject *otherwise)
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
PyObject *do___setitem__(PyObject *map, PyObject *key, PyObject *value)
{
    PyObject *items = SLOT(map, _asyncdb_items);
    if (!items || !Py_IS_TYPE(items, CLASS(ITEMS)) || !is_writable(SLOT(map, _asyncdb_txn))
        || !(PyLong_CheckExact(key) || PyUnicode_CheckExact(key) || PyBytes_CheckExact(key))
        || !IS(value, PERSISTENT) || IS(value, CONTAINER) || SLOT(value, _asyncdb_txn) != Py_None)
        return NULL;
    Py_INCREF(items);
    PyObject *enlisted = SLOT(SLOT(map, _asyncdb_txn), enlisted), *participant = NULL;
    Py_ssize_t position = 0;
    if (is_dict(enlisted) && PyDict_GET_SIZE(enlisted) == 1)
        PyDict_Next(enlisted, &position, NULL, &participant);
    PyObject *encoded = participant == items ? encoded_key(key) : NULL, *journal = NULL;
    PyObject *writes = encoded ? writes_without(items, encoded) : NULL;
    bool is_done = writes && gave(ATTRIBUTE(items, _cells), Py_None) && (journal = ATTRIBUTE(items, journal))
        && put(writes, encoded, value) == 0 && append(journal, encoded) == 0;
    PyObject *used[] = {items, encoded, writes, journal};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(used); i++)
        Py_XDECREF(used[i]);
    return is_done ? Py_NewRef(Py_None) : NULL;
}
