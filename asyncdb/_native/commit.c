/* The twins of the methods that every commit goes through, from a transaction's start to its batch. */
#include "twins.h"

/* With more objects than this, Python does the work, which yields to the loop as it goes. */
#define FEW_OBJECTS 16
#define FEW_REFERENCES 1024

/* Beginning and ending */

/* It takes over the reference to the value. */
static bool start_with(PyObject **slot, PyObject *value)
{
    if (value)
        Py_XSETREF(*slot, value);
    return value != NULL;
}

#define START(object, slot, value) start_with(&SLOT(object, slot), value)

static bool start_lists(PyObject *txn)
{
    return START(txn, new, PyList_New(0)) && START(txn, touched, PyList_New(0))
        && START(txn, read_records, PyList_New(0)) && START(txn, references, PyList_New(0));
}

static bool start_empty(PyObject *txn)
{
    return start_lists(txn) && START(txn, stored, PyDict_New()) && START(txn, read_containers, PyDict_New())
        && START(txn, participants, PyDict_New()) && START(txn, enlisted, PyDict_New())
        && START(txn, blobs, PyDict_New()) && START(txn, staged, PyDict_New())
        && START(txn, _fingerprints, PyDict_New()) && START(txn, size, PyLong_FromLong(0));
}

/* As `Storage.hold_newest`. */
static bool pin(PyObject *txn, PyObject *core)
{
    PyObject *backend = ATTRIBUTE(core, backend), *readers = NULL, *tid = NULL;
    bool is_pinned = backend && (readers = attribute_of(core, names.storage, names.readers))
        && (tid = ATTRIBUTE(backend, last_tid)) && put(readers, txn, tid) == 0
        && START(txn, at, ATTRIBUTE(backend, last_tid));
    Py_XDECREF(backend);
    Py_XDECREF(readers);
    Py_XDECREF(tid);
    return is_pinned;
}

PyObject *do___init__(PyObject *txn, PyObject *core, PyObject *read_only)
{
    if (!PyBool_Check(read_only))
        return NULL;
    SET(txn, core, core);
    SET(txn, read_only, read_only);
    SET(txn, has_read_set, read_only == Py_True ? Py_False : Py_True);
    SET(txn, closed, Py_False);
    SET(txn, looking, Py_False);
    SET(txn, has_rules, Py_False);
    SET(txn, is_committing, Py_False);
    SET(txn, guard, Py_None);
    SET(txn, replaced, Py_None);
    SET(txn, timing, Py_None);
    SET(txn, undo_log, Py_None);
    SET(txn, tracker, Py_None);
    SET(txn, _released, Py_None);
    SET(txn, _renamed, Py_None);
    SET(txn, participants, given[NOTHING]);
    SET(txn, _room, given[SNAPSHOT_ROOM]);
    bool is_done = START(txn, blob_source, ATTRIBUTE(core, blobs))
        && START(txn, _counts, ATTRIBUTE(core, counts))
        && START(txn, _young, attribute_of(core, names.cache, names.young))
        && START(txn, _instances, PyDict_New()) && START(txn, _sweep_at, PyLong_FromLong(0))
        && START(txn, format, PyLong_FromLong(1)) && START(txn, refusal, PyUnicode_New(0, 0))
        && pin(txn, core);
    if (is_done && read_only == Py_False) {
        PyObject *thread = start_empty(txn) ? PyLong_FromUnsignedLong(PyThread_get_thread_ident()) : NULL;
        is_done = thread && put(given[OPEN_FOR_WRITING], txn, thread) == 0;
        Py_XDECREF(thread);
    }
    return is_done ? Py_NewRef(Py_None) : NULL;
}

static bool is_empty(PyObject *value)
{
    return value == given[NOTHING] || (is_dict(value) && !PyDict_GET_SIZE(value))
        || (value && (PyList_CheckExact(value) || PyTuple_CheckExact(value)) && !Py_SIZE(value));
}

static bool end_writing(PyObject *txn)
{
    PyObject *no_items = PyDict_DelItem(given[OPEN_FOR_WRITING], txn) == 0 ? PyDict_New() : NULL;
    if (!no_items)
        return false;
    SET(txn, stored, no_items);
    SET(txn, staged, no_items);
    SET(txn, read_containers, no_items);
    SET(txn, blobs, no_items);
    SET(txn, _fingerprints, no_items);
    SET(txn, participants, no_items);
    SET(txn, enlisted, no_items);
    Py_DECREF(no_items);
    SET(txn, guard, Py_None);
    SET(txn, undo_log, Py_None);
    SET(txn, replaced, Py_None);
    return start_lists(txn);
}

/* With no new object and no timing, it makes no difference how the transaction ended. */
PyObject *do_close(PyObject *txn)
{
    bool writes = SLOT(txn, read_only) == Py_False;
    if (SLOT(txn, closed) != Py_False || SLOT(txn, timing) != Py_None || SLOT(txn, tracker) != Py_None
        || !SLOT(txn, core) || (writes && !is_empty(SLOT(txn, new))))
        return NULL;
    PyObject *readers = attribute_of(SLOT(txn, core), names.storage, names.readers);
    bool is_done = is_dict(readers) && PyDict_Contains(readers, txn) > 0 && PyDict_DelItem(readers, txn) == 0;
    Py_XDECREF(readers);
    if (!is_done)
        return NULL;
    SET(txn, closed, Py_True);
    if (writes && !end_writing(txn))
        return NULL;
    PyObject *instances = Py_XNewRef(SLOT(txn, _instances));
    if (is_dict(instances))
        PyDict_Clear(instances);
    Py_XDECREF(instances);
    SET(txn, _released, Py_None);
    Py_RETURN_NONE;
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

PyObject *do___setattr__(PyObject *obj, PyObject *name, PyObject *value)
{
    PyObject *txn = SLOT(obj, _asyncdb_txn);
    if (txn != Py_None
        && (may_be_ghost(obj) || !is_stored_name(Py_TYPE(obj), name) || !is_writable(txn)
            || append(SLOT(txn, touched), obj) < 0))
        return NULL;
    return PyObject_GenericSetAttr(obj, name, value) < 0 ? NULL : Py_NewRef(Py_None);
}

PyObject *do_adopt(PyObject *txn, PyObject *obj)
{
    if (!IS(obj, PERSISTENT) || IS(obj, CONTAINER))
        return NULL;
    if (SLOT(obj, _asyncdb_txn) != Py_None)
        return SLOT(obj, _asyncdb_txn) == txn ? Py_XNewRef(SLOT(obj, _asyncdb_oid)) : NULL;
    if (SLOT(txn, closed) != Py_False || SLOT(txn, read_only) != Py_False || !SLOT(txn, core))
        return NULL;
    PyObject *oid = attribute_of(SLOT(txn, core), names.oids, names._current);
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

PyObject *do_stage(PyObject *txn, PyObject *obj)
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

/* The request */

static bool has_only_objects(PyObject *txn)
{
    return is_empty(SLOT(txn, new)) && is_empty(SLOT(txn, participants)) && is_empty(SLOT(txn, read_records))
        && SLOT(txn, has_rules) == Py_False;
}

/* Declines an object that a table holds. Only one that has changed conflicts with its joining one. */
static bool stage_loaded(PyObject *txn, PyObject *oid)
{
    long long number = number_in(oid);
    uint8_t key[OID_SIZE];
    write_big(key, (uint64_t)number, OID_SIZE);
    if (number < 0 || !gave(entry_under(txn, given[MEMBERSHIP_OID], (Slice){key, OID_SIZE}), Py_None))
        return false;
    PyObject *obj = get(SLOT(txn, _instances), oid), *record = NULL, *read = NULL;
    bool is_done = obj && gave(do_stage(txn, obj), Py_None);
    if (is_done && (record = get(SLOT(txn, staged), oid)))
        is_done = (read = PyBytes_FromStringAndSize((const char *)key, OID_SIZE))
            && add_read(txn, given[MEMBERSHIP_OID], read) == 0;
    Py_XDECREF(obj);
    Py_XDECREF(record);
    Py_XDECREF(read);
    return is_done && !PyErr_Occurred();
}

static bool are_unassigned(PyObject *references)
{
    if (!references || !PyList_CheckExact(references) || PyList_GET_SIZE(references) > FEW_REFERENCES)
        return false;
    PyObject *copy = PyList_AsTuple(references);
    bool are = copy != NULL;
    for (Py_ssize_t i = 0; are && i < PyTuple_GET_SIZE(copy); i++) {
        PyObject *obj = PyTuple_GET_ITEM(copy, i);
        are = !may_be_ghost(obj) || (!PyErr_Occurred() && has_no_attributes(obj));
    }
    Py_XDECREF(copy);
    return are;
}

static PyObject *request_of(PyObject *txn, PyObject *oids)
{
    PyObject *request = CLASS(REQUEST)->tp_alloc(CLASS(REQUEST), 0);
    if (!request)
        return NULL;
    SET(request, request_objects, oids);
    SET(request, request_reservation, Py_None);
    SET(request, request_waiter, Py_None);
    SET(request, request_handover, Py_None);
    SET(request, request_is_done, Py_False);
    SET(request, request_tid, Py_None);
    SET(request, request_conflict, Py_None);
    SET(request, request_error, Py_None);
    if (!(START(request, request_at, Py_XNewRef(SLOT(txn, at)))
            && START(request, request_records, Py_XNewRef(SLOT(txn, staged)))
            && START(request, request_blobs, Py_XNewRef(SLOT(txn, blobs)))
            && START(request, request_format, Py_XNewRef(SLOT(txn, format)))
            && START(request, request_edits, PyTuple_New(0))
            && START(request, request_flags, PyLong_FromLong(0))
            && START(request, request_user, PyUnicode_New(0, 0))
            && START(request, request_description, PyUnicode_New(0, 0)) && is_dict(SLOT(txn, read_containers))
            && START(request, request_containers, PyDict_Copy(SLOT(txn, read_containers)))))
        Py_CLEAR(request);
    return request;
}

PyObject *do_prepare(PyObject *txn)
{
    if (SLOT(txn, tracker) != Py_None || SLOT(txn, replaced) != Py_None || !has_only_objects(txn)
        || !is_empty(SLOT(txn, staged)) || !is_dict(SLOT(txn, stored))
        || PyDict_GET_SIZE(SLOT(txn, stored)) > FEW_OBJECTS || !are_unassigned(SLOT(txn, references)))
        return NULL;
    SET(txn, is_committing, Py_True);
    PyObject *oids = START(txn, size, PyLong_FromLong(0)) ? PyDict_Keys(SLOT(txn, stored)) : NULL;
    bool is_done = oids != NULL;
    for (Py_ssize_t i = 0; is_done && i < PyList_GET_SIZE(oids); i++)
        is_done = (!i || has_time(txn)) && stage_loaded(txn, PyList_GET_ITEM(oids, i));
    /* Python meets the error again, and knows what to do: after `OutOfOids` it waits for a lease. */
    if (!is_done && PyErr_Occurred() && PyErr_ExceptionMatches(PyExc_Exception))
        PyErr_Clear();
    /* Encoding adopts the new objects that it meets. */
    PyObject *request = is_done && has_only_objects(txn) ? request_of(txn, oids) : NULL;
    Py_XDECREF(oids);
    return ready_with(request);
}

/* The batch */

static bool is_unwritten(PyObject *written, PyObject *newest, PyObject *oid, long long at)
{
    PyObject *tid = is_int(oid) ? PyDict_GetItemWithError(written, oid) : Py_None;
    return (tid ? is_int(tid) && number_in(tid) <= at : !PyErr_Occurred()) && !PyDict_Contains(newest, oid);
}

/* Whether nothing that it read has been written since, not even another key of a container. */
static bool is_current(PyObject *batch, PyObject *request, long long at)
{
    if (!SLOT(batch, _recent))
        return false;
    PyObject *written = ATTRIBUTE(SLOT(batch, _recent), written), *oid;
    PyObject *since = written ? ATTRIBUTE(SLOT(batch, _recent), since) : NULL;
    PyObject *objects = SLOT(request, request_objects), *containers = SLOT(request, request_containers);
    bool is = is_int(since) && at >= number_in(since) && is_dict(written) && is_dict(containers) && objects
        && PyList_CheckExact(objects) && PyList_GET_SIZE(objects) <= FEW_OBJECTS;
    for (Py_ssize_t i = 0; is && i < PyList_GET_SIZE(objects); i++)
        is = is_unwritten(written, SLOT(batch, _newest), PyList_GET_ITEM(objects, i), at);
    for (Py_ssize_t position = 0; is && PyDict_Next(containers, &position, &oid, NULL);)
        is = is_unwritten(written, SLOT(batch, _newest), oid, at);
    Py_XDECREF(written);
    Py_XDECREF(since);
    return is;
}

/* As `not Ledger.may_have_removed`, by the last two fields. */
static bool has_met_no_pack(PyObject *ledger, long long at)
{
    Py_ssize_t count = ledger && PyTuple_Check(ledger) ? PyTuple_GET_SIZE(ledger) : 0;
    long long packed_at = count >= 2 ? number_in(PyTuple_GET_ITEM(ledger, count - 2)) : -1;
    return packed_at >= 0 && packed_at <= at && PyTuple_GET_ITEM(ledger, count - 1) == Py_False;
}

/* -1 to decline. */
static long long size_in_log(PyObject *records)
{
    if (!is_dict(records) || !PyDict_GET_SIZE(records) || PyDict_GET_SIZE(records) > FEW_OBJECTS)
        return -1;
    PyObject *oid, *data;
    long long size = 0;
    for (Py_ssize_t position = 0; PyDict_Next(records, &position, &oid, &data);) {
        if (!is_int(oid) || !is_bytes(data))
            return -1;
        size += PyBytes_GET_SIZE(data) + number_in(given[RECORD_OVERHEAD]);
    }
    return size;
}

static bool is_text(PyObject *value) { return value && PyUnicode_CheckExact(value); }

static PyObject *logged_as(PyObject *request, PyObject *tid, PyObject *records)
{
    PyObject *user = SLOT(request, request_user), *description = SLOT(request, request_description);
    if (!is_text(user) || !is_text(description)
        || (PyUnicode_GET_LENGTH(user) && PyUnicode_GET_LENGTH(description)))
        return NULL;
    PyObject *fields[] = {Py_NewRef(tid), Py_NewRef(user), Py_NewRef(description), NULL, NULL, NULL};
    bool is_made = (fields[3] = PyBytes_FromStringAndSize(NULL, 0))
        && (fields[4] = PyObject_CallMethodNoArgs(records, names.items)) && (fields[5] = Py_NewRef(Py_False));
    PyObject *logged = is_made ? CLASS(LOGGED)->tp_alloc(CLASS(LOGGED), Py_ARRAY_LENGTH(fields)) : NULL;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(fields); i++) {
        if (logged)
            PyTuple_SET_ITEM(logged, (Py_ssize_t)i, fields[i]);
        else
            Py_XDECREF(fields[i]);
    }
    return logged;
}

static bool note_newest(PyObject *batch, PyObject *records, long long tid)
{
    PyObject *oid, *data;
    bool is_done = true;
    for (Py_ssize_t position = 0; is_done && PyDict_Next(records, &position, &oid, &data);) {
        PyObject *cached = is_bytes(data) ? cached_as((uint64_t)tid, data, Py_None) : NULL;
        is_done = cached && put(SLOT(batch, _newest), oid, cached) == 0;
        Py_XDECREF(cached);
    }
    return is_done;
}

/* For a request of a few records and nothing else, which has no conflict. */
PyObject *do_add(PyObject *batch, PyObject *request)
{
    if (!Py_IS_TYPE(request, CLASS(REQUEST)) || !is_empty(SLOT(request, request_edits))
        || !is_empty(SLOT(request, request_blobs)) || number_in(SLOT(request, request_flags)) != 0
        || number_in(SLOT(request, request_format)) != 1 || !is_dict(SLOT(batch, _newest)))
        return NULL;
    long long at = number_in(SLOT(request, request_at)), last = number_in(SLOT(batch, _tid));
    long long now = number_in(SLOT(batch, _now)), size = size_in_log(SLOT(request, request_records));
    if (at < 0 || last < 0 || last == LLONG_MAX || now < 0 || size < 0 || !is_within(names.TRANSACTION, size)
        || !has_met_no_pack(SLOT(batch, _ledger), at) || (at < last && !is_current(batch, request, at)))
        return NULL;
    PyObject *records = Py_NewRef(SLOT(request, request_records));
    PyObject *tid = PyLong_FromLongLong(Py_MAX(now, last + 1));
    PyObject *logged = tid ? logged_as(request, tid, records) : NULL;
    bool is_done = logged && append(SLOT(batch, _logged), logged) == 0
        && append(SLOT(batch, _accepted), request) == 0 && note_newest(batch, records, number_in(tid))
        && add_to(&SLOT(batch, logged_size), size) == 0;
    if (is_done)
        SET(batch, _tid, tid);
    Py_DECREF(records);
    Py_XDECREF(tid);
    Py_XDECREF(logged);
    return is_done ? Py_NewRef(Py_None) : NULL;
}
