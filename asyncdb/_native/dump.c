/* From a state straight to its record: the bytes that flatten.py and zodbpickle give together.
 *
 * `refer` runs Python code, and so may any allocation, which can change a collection under our hands.
 * So each item is held while it is written, and a collection whose size has changed is declined.
 */
#include "kernel.h"
#include <datetime.h>

/* As in pickling.py, and in the pickler. */
#define MOST_SIMPLE_FIELDS 64
#define BATCH 1000
/* A longer string is also remembered by identity, so that repeating it does not cost its length each time. */
#define LONG_STRING 256
#define UNFINISHED UINT32_MAX

/* Something in the pickle's memo: an object by its identity, or a string by the bytes written for it. */
typedef struct {
    size_t hash;
    PyObject *object;
    size_t at, size;
    uint32_t memo;
} Seen;

/* Each array starts in the struct, which is enough for most states. */
typedef struct {
    uint8_t *data;
    size_t size, room;
    Seen *seen;
    size_t seen_count, seen_room;
    uint32_t *slots; /* An open hash table of indexes into `seen`, plus one. */
    size_t slot_count;
    uint64_t *oids;
    size_t oid_count, oid_room;
    uint32_t memo_count;
    bool uses_memo;
    PyObject *refer;
    PyTypeObject *base;
    uint8_t first_data[2048];
    Seen first_seen[64];
    uint32_t first_slots[128];
    uint64_t first_oids[16];
} Writer;

/* Python's keyed hash, so that users' strings cannot be chosen to collide. */
static Py_hash_t (*hash_bytes)(const void *, Py_ssize_t);

int prepare_dump(void)
{
    hash_bytes = PyHash_GetFuncDef()->hash;
    PyDateTime_IMPORT;
    return PyDateTimeAPI ? 0 : -1;
}

/* Bytes */

static inline uint8_t *extend(Writer *w, size_t size)
{
    if (size > w->room - w->size && grow(&w->data, w->first_data, &w->room, w->size + size, 1) < 0)
        return NULL;
    w->size += size;
    return w->data + w->size - size;
}

static inline int put(Writer *w, uint8_t opcode, uint64_t argument, size_t size)
{
    uint8_t *at = extend(w, 1 + size);
    if (!at)
        return -1;
    *at = opcode;
    write_little(at + 1, argument, size);
    return 0;
}

static inline int put_opcode(Writer *w, uint8_t opcode) { return put(w, opcode, 0, 0); }

/* The memo */

static int put_memo(Writer *w)
{
    if (!w->uses_memo)
        return 0;
    uint32_t index = w->memo_count++;
    if (index > INT32_MAX)
        return -1;
    return index < 256 ? put(w, BINPUT, index, 1) : put(w, LONG_BINPUT, index, 4);
}

/* A node inside itself is declined: pickle has to write that twice. */
static int put_again(Writer *w, uint32_t index)
{
    if (index == UNFINISHED)
        return -1;
    return index < 256 ? put(w, BINGET, index, 1) : put(w, LONG_BINGET, index, 4);
}

/* While there are few strings, it does not matter if they collide, and their ends will do. */
static size_t hash_of(Writer *w, const Seen *string)
{
    const uint8_t *at = w->data + string->at;
    if (w->seen != w->first_seen)
        return (size_t)hash_bytes(at, (Py_ssize_t)string->size);
    uint64_t end = string->size < 8 ? at[string->size - 1] : read_little(at + string->size - 8, 8);
    return (size_t)((end + string->size) * 0x9e3779b97f4a7c15u >> 32);
}

static Seen *find(Writer *w, const Seen *wanted)
{
    size_t mask = w->slot_count - 1;
    for (size_t i = wanted->hash & mask; w->slots[i]; i = (i + 1) & mask) {
        Seen *seen = &w->seen[w->slots[i] - 1];
        if (seen->hash == wanted->hash && seen->object == wanted->object && seen->size == wanted->size
            && !memcmp(w->data + seen->at, w->data + wanted->at, seen->size))
            return seen;
    }
    return NULL;
}

static void add_slot(Writer *w, size_t index)
{
    size_t mask = w->slot_count - 1, i = w->seen[index].hash & mask;
    while (w->slots[i])
        i = (i + 1) & mask;
    w->slots[i] = (uint32_t)index + 1;
}

/* It holds the object, or a temporary's address could be used again. */
static int remember(Writer *w, Seen seen)
{
    if (w->seen_count == w->seen_room) {
        bool were_few = w->seen == w->first_seen;
        if (w->seen_count > INT32_MAX / 4
            || grow(&w->seen, w->first_seen, &w->seen_room, w->seen_count + 1, sizeof(Seen)) < 0)
            return -1;
        uint32_t *slots = PyMem_Calloc(2 * w->seen_room, sizeof *slots);
        if (!slots) {
            PyErr_NoMemory();
            return -1;
        }
        release(w->slots, w->first_slots);
        w->slots = slots;
        w->slot_count = 2 * w->seen_room;
        for (size_t i = 0; i < w->seen_count; i++) {
            if (were_few && !w->seen[i].object)
                w->seen[i].hash = hash_of(w, &w->seen[i]);
            add_slot(w, i);
        }
        if (!seen.object)
            seen.hash = hash_of(w, &seen);
    }
    Py_XINCREF(seen.object);
    w->seen[w->seen_count] = seen;
    add_slot(w, w->seen_count++);
    return 0;
}

static Seen by_identity(PyObject *object, uint32_t memo)
{
    uint64_t mixed = (uint64_t)(uintptr_t)object * 0x9e3779b97f4a7c15u;
    return (Seen){.hash = (size_t)(mixed >> 32), .object = object, .memo = memo};
}

static Seen *find_object(Writer *w, PyObject *object)
{
    Seen wanted = by_identity(object, 0);
    return find(w, &wanted);
}

/* Scalars */

/* Equal strings are written once. `owner`, if any, is the object that has these bytes. */
static int put_string(Writer *w, uint8_t opcode, const char *text, size_t size, PyObject *owner)
{
    size_t start = w->size;
    uint8_t *at;
    if (size > INT32_MAX || put(w, opcode, size, opcode == SHORT_BINBYTES ? 1 : 4) < 0
        || !(at = extend(w, size)))
        return -1;
    memcpy(at, text, size);
    if (!w->uses_memo)
        return 0;
    Seen written = {.at = start, .size = w->size - start, .memo = w->memo_count};
    written.hash = hash_of(w, &written);
    Seen *earlier = find(w, &written);
    if (earlier) {
        written.memo = earlier->memo;
        w->size = start;
        if (put_again(w, written.memo) < 0)
            return -1;
    } else if (remember(w, written) < 0 || put_memo(w) < 0)
        return -1;
    return owner && size > LONG_STRING ? remember(w, by_identity(owner, written.memo)) : 0;
}

static int put_ascii(Writer *w, const char *text, size_t size)
{
    return put_string(w, BINUNICODE, text, size, NULL);
}

static int put_str(Writer *w, PyObject *text)
{
    size_t length = (size_t)PyUnicode_GET_LENGTH(text);
    Seen *seen = length > LONG_STRING ? find_object(w, text) : NULL;
    if (seen)
        return put_again(w, seen->memo);
    if (PyUnicode_IS_COMPACT_ASCII(text))
        return put_string(w, BINUNICODE, PyUnicode_DATA(text), length, text);
    /* Not PyUnicode_AsUTF8, which would leave a copy in the user's string. */
    PyObject *encoded = PyUnicode_AsEncodedString(text, "utf-8", "surrogatepass");
    if (!encoded)
        return -1;
    int status = put_string(w, BINUNICODE, PyBytes_AS_STRING(encoded), size_of(encoded), text);
    Py_DECREF(encoded);
    return status;
}

static int put_bytes(Writer *w, PyObject *bytes)
{
    size_t size = size_of(bytes);
    Seen *seen = size > LONG_STRING ? find_object(w, bytes) : NULL;
    if (seen)
        return put_again(w, seen->memo);
    return put_string(w, size < 256 ? SHORT_BINBYTES : BINBYTES, PyBytes_AS_STRING(bytes), size, bytes);
}

static int put_integer(Writer *w, long long number)
{
    if (0 <= number && number <= UINT8_MAX)
        return put(w, BININT1, (uint64_t)number, 1);
    if (0 <= number && number <= UINT16_MAX)
        return put(w, BININT2, (uint64_t)number, 2);
    if (INT32_MIN <= number && number <= INT32_MAX)
        return put(w, BININT, (uint64_t)number, 4);
    uint64_t magnitude = number < 0 ? ~(uint64_t)number : (uint64_t)number;
    size_t size = 5;
    while (size < 8 && magnitude >> (8 * size - 1))
        size++;
    uint8_t *at = put(w, LONG1, size, 1) < 0 ? NULL : extend(w, size);
    if (!at)
        return -1;
    write_little(at, (uint64_t)number, size);
    return 0;
}

static int put_int(Writer *w, PyObject *value)
{
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
    return overflow ? -1 : put_integer(w, number);
}

static int put_float(Writer *w, PyObject *value)
{
    uint8_t *at = put_opcode(w, BINFLOAT) < 0 ? NULL : extend(w, 8);
    return at ? PyFloat_Pack8(PyFloat_AS_DOUBLE(value), (char *)at, 0) : -1;
}

/* Lists and dicts */

static int put_value(Writer *w, PyObject *value, int depth);

static int put_held(Writer *w, PyObject *value, int depth)
{
    Py_INCREF(value);
    int status = put_value(w, value, depth);
    Py_DECREF(value);
    return status;
}

/* The items of a list or tuple, as a list. */
static int put_items(Writer *w, PyObject *items, int depth)
{
    Py_ssize_t count = PySequence_Fast_GET_SIZE(items);
    if (put_opcode(w, EMPTY_LIST) < 0 || put_memo(w) < 0)
        return -1;
    for (Py_ssize_t i = 0; i < count; i++) {
        if (count > 1 && i % BATCH == 0 && put_opcode(w, MARK) < 0)
            return -1;
        if (put_held(w, PySequence_Fast_GET_ITEM(items, i), depth) < 0
            || PySequence_Fast_GET_SIZE(items) != count)
            return -1;
        if ((i + 1 == count || (i + 1) % BATCH == 0) && put_opcode(w, count > 1 ? APPENDS : APPEND) < 0)
            return -1;
    }
    return 0;
}

/* After a full batch the pickler always begins another, even if that stays empty. */
static int put_dict(Writer *w, PyObject *dict, int depth)
{
    Py_ssize_t count = PyDict_GET_SIZE(dict), position = 0, done = 0;
    PyObject *key, *value;
    if (put_opcode(w, EMPTY_DICT) < 0 || put_memo(w) < 0 || (count > 1 && put_opcode(w, MARK) < 0))
        return -1;
    while (done < count && PyDict_Next(dict, &position, &key, &value)) {
        Py_INCREF(value);
        bool failed = !is_scalar(key) || put_held(w, key, depth) < 0 || put_value(w, value, depth) < 0;
        Py_DECREF(value);
        if (failed || (++done % BATCH == 0 && (put_opcode(w, SETITEMS) < 0 || put_opcode(w, MARK) < 0)))
            return -1;
    }
    if (done != count || PyDict_GET_SIZE(dict) != count)
        return -1;
    return count ? put_opcode(w, count > 1 ? SETITEMS : SETITEM) : 0;
}

/* Nodes */

static int end_node(Writer *w) { return put_opcode(w, TUPLE2) < 0 ? -1 : put_memo(w); }

/* What comes before and after the parts of a standard type that has a fixed `count` of them. */
static int begin_parts(Writer *w, const char *name, int count)
{
    if (put_ascii(w, name, strlen(name)) < 0 || put_opcode(w, EMPTY_LIST) < 0 || put_memo(w) < 0)
        return -1;
    return count > 1 ? put_opcode(w, MARK) : 0;
}

static int end_parts(Writer *w, int count)
{
    return put_opcode(w, count > 1 ? APPENDS : APPEND) < 0 ? -1 : end_node(w);
}

static int put_text_node(Writer *w, const char *name, const char *text, size_t size)
{
    return begin_parts(w, name, 1) < 0 || put_ascii(w, text, size) < 0 ? -1 : end_parts(w, 1);
}

/* A node that keeps the identity of `value`, unless that is NULL. */
static int put_node(Writer *w, const char *name, PyObject *parts, PyObject *value, int depth)
{
    size_t index = w->seen_count;
    if ((value && remember(w, by_identity(value, UNFINISHED)) < 0) || put_ascii(w, name, strlen(name)) < 0
        || put_items(w, parts, depth) < 0)
        return -1;
    if (value)
        w->seen[index].memo = w->memo_count;
    return end_node(w);
}

/* Only a set of strs or of ints, which sort by themselves. */
static int put_set(Writer *w, PyObject *set, int depth)
{
    PyObject *parts = PySequence_List(set);
    if (!parts)
        return -1;
    Py_ssize_t count = PyList_GET_SIZE(parts), strs = 0, ints = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        strs += PyUnicode_CheckExact(PyList_GET_ITEM(parts, i));
        ints += PyLong_CheckExact(PyList_GET_ITEM(parts, i));
    }
    int status = -1;
    bool frozen = PyFrozenSet_CheckExact(set);
    if ((strs == count || ints == count) && PyList_Sort(parts) == 0)
        status = put_node(w, frozen ? "frozenset" : "set", parts, frozen && !count ? NULL : set, depth);
    Py_DECREF(parts);
    return status;
}

static void write_digits(char *at, int number, int count)
{
    for (; count--; number /= 10)
        at[count] = (char)('0' + number % 10);
}

static void write_date(char *text, PyObject *date)
{
    write_digits(text, PyDateTime_GET_YEAR(date), 4);
    write_digits(text + 5, PyDateTime_GET_MONTH(date), 2);
    write_digits(text + 8, PyDateTime_GET_DAY(date), 2);
}

static int put_date(Writer *w, PyObject *date)
{
    char text[] = "YYYY-MM-DD";
    write_date(text, date);
    return put_text_node(w, "date", text, 10);
}

static int put_datetime(Writer *w, PyObject *moment, int depth)
{
    char text[] = "YYYY-MM-DDThh:mm:ss.ffffff";
    int microsecond = PyDateTime_DATE_GET_MICROSECOND(moment);
    write_date(text, moment);
    write_digits(text + 11, PyDateTime_DATE_GET_HOUR(moment), 2);
    write_digits(text + 14, PyDateTime_DATE_GET_MINUTE(moment), 2);
    write_digits(text + 17, PyDateTime_DATE_GET_SECOND(moment), 2);
    write_digits(text + 20, microsecond, 6);
    if (begin_parts(w, "datetime", 3) < 0 || put_ascii(w, text, microsecond ? 26 : 19) < 0
        || put_integer(w, PyDateTime_DATE_GET_FOLD(moment)) < 0
        || put_value(w, PyDateTime_DATE_GET_TZINFO(moment), depth) < 0)
        return -1;
    return end_parts(w, 3);
}

static int put_timedelta(Writer *w, PyObject *delta)
{
    if (begin_parts(w, "timedelta", 3) < 0 || put_integer(w, PyDateTime_DELTA_GET_DAYS(delta)) < 0
        || put_integer(w, PyDateTime_DELTA_GET_SECONDS(delta)) < 0
        || put_integer(w, PyDateTime_DELTA_GET_MICROSECONDS(delta)) < 0)
        return -1;
    return end_parts(w, 3);
}

static int put_timezone(Writer *w, PyObject *zone, int depth)
{
    PyObject *parts = PyObject_CallMethodNoArgs(zone, imported.getinitargs_name);
    int status = parts && PyTuple_CheckExact(parts) ? put_node(w, "timezone", parts, NULL, depth) : -1;
    Py_XDECREF(parts);
    return status;
}

static int put_decimal(Writer *w, PyObject *number)
{
    PyObject *text = PyObject_Str(number);
    bool failed = !text || begin_parts(w, "Decimal", 1) < 0 || put_str(w, text) < 0;
    Py_XDECREF(text);
    return failed ? -1 : end_parts(w, 1);
}

int split_uuid(PyObject *uuid, uint64_t halves[2])
{
    PyObject *safety = NULL, *number = NULL, *shift = NULL, *high = NULL;
    bool fits = (safety = PyObject_GetAttr(uuid, imported.is_safe_name)) == imported.unknown_safety
        && (number = PyObject_GetAttr(uuid, imported.int_name)) && PyLong_CheckExact(number)
        && (shift = PyLong_FromLong(64)) && (high = PyNumber_Rshift(number, shift));
    if (fits) {
        halves[1] = PyLong_AsUnsignedLongLongMask(number);
        halves[0] = PyLong_AsUnsignedLongLong(high);
    }
    Py_XDECREF(safety);
    Py_XDECREF(number);
    Py_XDECREF(shift);
    Py_XDECREF(high);
    if (!PyErr_Occurred())
        return fits ? 0 : -1;
    decline_if_refused();
    return -1;
}

static int put_uuid(Writer *w, PyObject *uuid)
{
    char text[] = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";
    uint64_t halves[2];
    if (split_uuid(uuid, halves) < 0)
        return -1;
    for (int i = 0, digit = 0; i < 36; i++) {
        if (text[i] != '-') {
            text[i] = "0123456789abcdef"[halves[digit / 16] >> (60 - digit % 16 * 4) & 15];
            digit++;
        }
    }
    return put_text_node(w, "UUID", text, 36);
}

static int put_oid_and_name(Writer *w, PyObject *oid, PyObject *name)
{
    int overflow;
    if (!PyLong_CheckExact(oid) || !PyUnicode_CheckExact(name))
        return -1;
    long long number = PyLong_AsLongLongAndOverflow(oid, &overflow);
    if (number < 0
        || (w->oid_count == w->oid_room
            && grow(&w->oids, w->first_oids, &w->oid_room, w->oid_count + 1, sizeof *w->oids) < 0))
        return -1;
    w->oids[w->oid_count++] = (uint64_t)number;
    return put_integer(w, number) < 0 ? -1 : put_str(w, name);
}

static int put_reference(Writer *w, PyObject *object)
{
    PyObject *pair = PyObject_CallOneArg(w->refer, object);
    bool failed = !pair || !PyTuple_CheckExact(pair) || PyTuple_GET_SIZE(pair) != 2
        || put_oid_and_name(w, PyTuple_GET_ITEM(pair, 0), PyTuple_GET_ITEM(pair, 1)) < 0;
    Py_XDECREF(pair);
    return failed || remember(w, by_identity(object, w->memo_count)) < 0 ? -1 : end_node(w);
}

static int put_value(Writer *w, PyObject *value, int depth)
{
    PyTypeObject *type = Py_TYPE(value);
    if (type == &PyUnicode_Type)
        return put_str(w, value);
    if (type == &PyLong_Type)
        return put_int(w, value);
    if (value == Py_None || type == &PyBool_Type)
        return put_opcode(w, value == Py_None ? NONE : value == Py_True ? NEWTRUE : NEWFALSE);
    if (type == &PyFloat_Type)
        return put_float(w, value);
    if (type == &PyBytes_Type)
        return put_bytes(w, value);

    Seen *seen = find_object(w, value);
    if (seen)
        return put_again(w, seen->memo);
    if (!w->uses_memo || ++depth > DEEPEST)
        return -1;
    if (type == &PyList_Type || type == &PyDict_Type) {
        if (remember(w, by_identity(value, w->memo_count)) < 0)
            return -1;
        return type == &PyList_Type ? put_items(w, value, depth) : put_dict(w, value, depth);
    }
    if (type == &PyTuple_Type)
        return put_node(w, "tuple", value, PyTuple_GET_SIZE(value) ? value : NULL, depth);
    if (type == &PySet_Type || type == &PyFrozenSet_Type)
        return put_set(w, value, depth);
    if (type == PyDateTimeAPI->DateTimeType)
        return put_datetime(w, value, depth);
    if (type == PyDateTimeAPI->DateType)
        return put_date(w, value);
    if (type == PyDateTimeAPI->DeltaType)
        return put_timedelta(w, value);
    if (type == Py_TYPE(PyDateTime_TimeZone_UTC))
        return put_timezone(w, value, depth);
    if ((PyObject *)type == imported.decimal)
        return put_decimal(w, value);
    if ((PyObject *)type == imported.uuid)
        return put_uuid(w, value);
    return PyType_IsSubtype(type, w->base) ? put_reference(w, value) : -1;
}

/* Records */

static bool is_simple(PyObject *state)
{
    if (!PyDict_CheckExact(state))
        return is_scalar(state);
    Py_ssize_t position = 0;
    PyObject *key, *value;
    bool simple = PyDict_GET_SIZE(state) <= MOST_SIMPLE_FIELDS;
    while (simple && PyDict_Next(state, &position, &key, &value))
        simple = is_scalar(key) && is_scalar(value);
    return simple;
}

/* An object's dict of fields is its own, and shared with nothing. */
static int put_state(Writer *w, PyObject *state, bool of_object)
{
    w->uses_memo = !is_simple(state);
    if (put_opcode(w, w->uses_memo ? TREE : SIMPLE) < 0 || put(w, PROTO, PROTOCOL, 1) < 0)
        return -1;
    bool is_own = PyDict_CheckExact(state) && (of_object || !w->uses_memo);
    return (is_own ? put_dict(w, state, 0) : put_value(w, state, 0)) < 0 ? -1 : put_opcode(w, STOP);
}

static int compare_oids(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static PyObject *with_header(Writer *w, const char *name, size_t name_size, long version)
{
    size_t count = 0;
    if (w->oid_count > 1)
        qsort(w->oids, w->oid_count, sizeof *w->oids, compare_oids);
    for (size_t i = 0; i < w->oid_count; i++)
        if (!count || w->oids[i] != w->oids[count - 1])
            w->oids[count++] = w->oids[i];
    size_t size = RECORD_HEADER + name_size + count * OID_SIZE + w->size;
    PyObject *record = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
    if (!record)
        return NULL;
    uint8_t *at = write_header(record, name, name_size, version, count);
    for (size_t i = 0; i < count; i++, at += OID_SIZE)
        write_little(at, w->oids[i], OID_SIZE);
    memcpy(at, w->data, w->size);
    return record;
}

PyObject *dumped(PyObject *class_name, PyObject *number, PyObject *state, PyObject *refer, PyTypeObject *base)
{
    int overflow;
    Py_ssize_t name_size;
    long version = PyLong_AsLongAndOverflow(number, &overflow);
    const char *name = PyUnicode_AsUTF8AndSize(class_name, &name_size);
    if (!name)
        decline_if_refused();
    if (!name || name_size > UINT16_MAX || version < 0 || version > UINT16_MAX)
        return NULL;

    /* Not by an initializer, which would clear the arrays. */
    Writer w;
    w.size = w.seen_count = w.oid_count = w.memo_count = 0;
    w.data = w.first_data, w.room = sizeof w.first_data;
    w.seen = w.first_seen, w.seen_room = Py_ARRAY_LENGTH(w.first_seen);
    w.slots = w.first_slots, w.slot_count = Py_ARRAY_LENGTH(w.first_slots);
    w.oids = w.first_oids, w.oid_room = Py_ARRAY_LENGTH(w.first_oids);
    w.refer = refer, w.base = base;
    memset(w.first_slots, 0, sizeof w.first_slots);

    PyObject *record = NULL;
    if (put_state(&w, state, name_size > 0) == 0)
        record = with_header(&w, name, (size_t)name_size, version);
    for (size_t i = 0; i < w.seen_count; i++)
        Py_XDECREF(w.seen[i].object);
    release(w.data, w.first_data);
    release(w.seen, w.first_seen);
    release(w.slots, w.first_slots);
    release(w.oids, w.first_oids);
    return record;
}

KERNEL_FUNCTION(dump_record)
{
    if (check_arguments(args, count, "si..t") < 0)
        return NULL;
    return or_none(dumped(args[0], args[1], args[2], args[3], (PyTypeObject *)args[4]));
}

static bool is_among(uint8_t byte, const char *set) { return byte && strchr(set, byte); }

bool might_be_same(PyObject *one, PyObject *another)
{
    static const char OPCODES[] = ".(NKMJILGFXVCB]}ldaesut)qrphjg01\x85\x86\x87\x88\x89\x8a\x8b";
    const uint8_t *record = bytes_of(one), *other = bytes_of(another);
    size_t size = Py_MIN(size_of(one), size_of(another)), at = 0;
    while (at + 8 <= size && !memcmp(record + at, other + at, 8))
        at += 8;
    while (at < size && record[at] == other[at])
        at++;
    if (at == size)
        return size_of(one) == size_of(another);
    size_t start = state_offset(record, size);
    if (!start || at <= start)
        return false;
    if (at < start + 3 || is_among(record[at - 1], "qr"))
        return true;
    if (size < BATCH && (is_among(record[at], "eu") || is_among(other[at], "eu")))
        return is_among(record[at], "qr") || is_among(other[at], "qr");
    return is_among(record[at], OPCODES) && is_among(other[at], OPCODES);
}

/* The size of the opcode at `at` with its argument, and whether that is a number or a string. */
static size_t token_size(const uint8_t *at, bool *is_value)
{
    *is_value = true;
    switch (*at) {
    case BININT1: return 2;
    case BININT2: return 3;
    case BININT: return 5;
    case BINFLOAT: return 9;
    case LONG1:
    case SHORT_BINBYTES: return 2 + (size_t)at[1];
    case BINUNICODE:
    case BINBYTES: return 5 + (size_t)read_little(at + 1, 4);
    }
    *is_value = false;
    if (*at == LONG_BINPUT || *at == LONG_BINGET)
        return 5;
    return *at == BINPUT || *at == BINGET || *at == PROTO ? 2 : 1;
}

bool differs_in_a_value(PyObject *written, PyObject *stored)
{
    const uint8_t *record = bytes_of(written);
    size_t size = size_of(written), at = state_offset(record, size) + 1;
    if (at > size_of(stored) || memcmp(record, bytes_of(stored), at))
        return false;
    for (bool is_value; at < size;) {
        size_t token = token_size(record + at, &is_value);
        if (at + token > size_of(stored) || record[at] != bytes_of(stored)[at])
            return false;
        if (memcmp(record + at, bytes_of(stored) + at, token))
            return is_value;
        at += token;
    }
    return false;
}

KERNEL_FUNCTION(may_be_same)
{
    return check_arguments(args, count, "bb") < 0 ? NULL : PyBool_FromLong(might_be_same(args[0], args[1]));
}
