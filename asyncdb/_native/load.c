/* From a record straight to its state: the value that the unpickler and build.py give together.
 *
 * The bytes are untrusted. This is pickle's stack machine, but it makes each node's value as soon as the node
 * is complete. That equals building the finished tree only if no node changes later, so a collection can be
 * added to only where it was created, and the list of a node's parts may be used nowhere else.
 * Whatever dump.c would not have written may be declined.
 */
#include "kernel.h"
#include <datetime.h>

#define NO_MEMO SIZE_MAX
#define LONGEST_NAME 48

typedef struct {
    PyObject *value; /* NULL for a mark */
    size_t memo;
    int depth;
    bool is_original; /* It did not come from the memo. */
} Slot;

typedef struct {
    PyObject *value; /* NULL once it has served as a node's parts */
    bool is_shared;
} Memo;

typedef struct {
    const uint8_t *record, *at, *end;
    Slot *stack;
    size_t height, stack_room;
    Memo *memo;
    size_t memo_count, memo_room;
    bool of_object, is_simple, exact, has_fields;
    PyObject *targets, *name_of;
    PyObject *names, *blank; /* The fields that an object must have, if any, and a dict of them to copy. */
    Slot first_stack[64];
    Memo first_memo[64];
} Reader;

/* The names of classes, types and fields met lately, so that they are neither made nor hashed again. */
typedef struct {
    uint64_t hash;
    PyObject *name;
} Recent;
static Recent recent[1024];

int prepare_load(void)
{
    PyDateTime_IMPORT;
    return PyDateTimeAPI ? 0 : -1;
}

/* Scalars */

static inline const uint8_t *take(Reader *r, uint64_t size)
{
    if (size > (uint64_t)(r->end - r->at))
        return NULL;
    r->at += size;
    return r->at - size;
}

static inline int take_number(Reader *r, size_t size, uint64_t *number)
{
    const uint8_t *at = take(r, size);
    if (!at)
        return -1;
    *number = read_little(at, size);
    return 0;
}

/* From its ends alone. Names that share a hash only push each other out. */
static inline Recent *recent_for(const uint8_t *text, size_t size, uint64_t *hash)
{
    uint64_t head, tail = 0;
    if (size >= 8)
        head = read_little(text, 8), tail = read_little(text + size - 8, 8);
    else
        head = read_little(text, size);
    *hash = ((head + size) * 0x9e3779b97f4a7c15u + tail) * 0xff51afd7ed558ccdu;
    return &recent[(*hash >> 40) % Py_ARRAY_LENGTH(recent)];
}

static void keep_name(PyObject *name)
{
    uint64_t hash;
    if (PyUnicode_IS_ASCII(name) && PyUnicode_GET_LENGTH(name) <= LONGEST_NAME) {
        Recent *kept = recent_for(PyUnicode_DATA(name), (size_t)PyUnicode_GET_LENGTH(name), &hash);
        kept->hash = hash;
        Py_XSETREF(kept->name, Py_NewRef(name));
    }
}

static PyObject *make_str(const uint8_t *text, size_t size, const char *errors)
{
    if (size <= LONGEST_NAME) {
        uint64_t hash;
        Recent *kept = recent_for(text, size, &hash);
        if (kept->hash == hash && kept->name && (size_t)PyUnicode_GET_LENGTH(kept->name) == size
            && !memcmp(PyUnicode_DATA(kept->name), text, size))
            return Py_NewRef(kept->name);
    }
    if (size > 1 && is_ascii(text, size)) {
        PyObject *ascii = PyUnicode_New((Py_ssize_t)size, 0x7f);
        if (ascii)
            memcpy(PyUnicode_DATA(ascii), text, size);
        return ascii;
    }
    PyObject *made = PyUnicode_DecodeUTF8((const char *)text, (Py_ssize_t)size, errors);
    if (!made)
        decline_if_refused();
    return made;
}

/* Python reads an attribute fastest if its name in the instance's dict is the interned one. */
static inline void intern_name(PyObject **name)
{
    if (PyUnicode_CheckExact(*name) && !PyUnicode_CHECK_INTERNED(*name)) {
        PyUnicode_InternInPlace(name);
        keep_name(*name);
    }
}

static PyObject *read_string(Reader *r, uint8_t opcode)
{
    uint64_t size;
    const uint8_t *at;
    if (take_number(r, opcode == SHORT_BINBYTES ? 1 : 4, &size) < 0 || !(at = take(r, size)))
        return NULL;
    if (opcode == BINUNICODE)
        return make_str(at, (size_t)size, "surrogatepass");
    return PyBytes_FromStringAndSize((const char *)at, (Py_ssize_t)size);
}

static PyObject *read_int(Reader *r, uint64_t size, bool is_signed)
{
    uint64_t bits;
    if (size < 1 || size > 8 || take_number(r, (size_t)size, &bits) < 0)
        return NULL;
    if (!is_signed || !(bits >> (8 * size - 1)))
        return PyLong_FromLongLong((long long)bits);
    return PyLong_FromLongLong(-1 - (long long)(~bits & UINT64_MAX >> (64 - 8 * size)));
}

static PyObject *read_float(Reader *r)
{
    const uint8_t *at = take(r, 8);
    double number = at ? PyFloat_Unpack8((const char *)at, 0) : 0;
    return !at || PyErr_Occurred() ? NULL : PyFloat_FromDouble(number);
}

/* Standard types, each from its parts */

/* The text, if it has a digit for each 9 of `pattern`, a hex digit for each x, and the rest as it stands. */
static const char *matching(PyObject *part, const char *pattern)
{
    if (!PyUnicode_CheckExact(part) || !PyUnicode_IS_ASCII(part)
        || (size_t)PyUnicode_GET_LENGTH(part) != strlen(pattern))
        return NULL;
    const char *text = PyUnicode_DATA(part);
    for (size_t i = 0; pattern[i]; i++) {
        bool is_digit = '0' <= text[i] && text[i] <= '9', is_letter = 'a' <= text[i] && text[i] <= 'f';
        if (pattern[i] == '9' ? !is_digit
            : pattern[i] == 'x' ? !(is_digit | is_letter) : text[i] != pattern[i])
            return NULL;
    }
    return text;
}

static int digits(const char *text, int count)
{
    int number = 0;
    while (count--)
        number = number * 10 + (*text++ - '0');
    return number;
}

static bool is_within(PyObject *part, long least, long most, int *number)
{
    int overflow = 0;
    long value = PyLong_CheckExact(part) ? PyLong_AsLongAndOverflow(part, &overflow) : LONG_MIN;
    if (overflow || value < least || value > most)
        return false;
    *number = (int)value;
    return true;
}

static PyObject *join_date(PyObject *part)
{
    const char *text = matching(part, "9999-99-99");
    return text ? PyDate_FromDate(digits(text, 4), digits(text + 5, 2), digits(text + 8, 2)) : NULL;
}

static PyObject *join_datetime(PyObject *const *parts)
{
    const char *precise = matching(parts[0], "9999-99-99T99:99:99.999999");
    const char *text = precise ? precise : matching(parts[0], "9999-99-99T99:99:99");
    int fold;
    if (!text || !is_within(parts[1], 0, 1, &fold)
        || (parts[2] != Py_None && !Py_IS_TYPE(parts[2], Py_TYPE(PyDateTime_TimeZone_UTC))))
        return NULL;
    return PyDateTimeAPI->DateTime_FromDateAndTimeAndFold(
        digits(text, 4), digits(text + 5, 2), digits(text + 8, 2), digits(text + 11, 2), digits(text + 14, 2),
        digits(text + 17, 2), precise ? digits(text + 20, 6) : 0, parts[2], fold,
        PyDateTimeAPI->DateTimeType);
}

static PyObject *join_timedelta(PyObject *const *parts)
{
    int days, seconds, microseconds;
    if (!is_within(parts[0], -999999999, 999999999, &days) || !is_within(parts[1], 0, 86399, &seconds)
        || !is_within(parts[2], 0, 999999, &microseconds))
        return NULL;
    return PyDelta_FromDSU(days, seconds, microseconds);
}

static PyObject *join_timezone(PyObject *offset, PyObject *name)
{
    if (!PyDelta_CheckExact(offset) || (name && !PyUnicode_CheckExact(name)))
        return NULL;
    return PyTimeZone_FromOffsetAndName(offset, name);
}

static PyObject *join_uuid(PyObject *part)
{
    const char *text = matching(part, "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx");
    if (!text)
        return NULL;
    char hex[33] = {0};
    for (int i = 0, count = 0; i < 36; i++)
        if (text[i] != '-')
            hex[count++] = text[i];
    PyTypeObject *type = (PyTypeObject *)imported.uuid;
    PyObject *number = PyLong_FromString(hex, NULL, 16), *uuid = number ? type->tp_alloc(type, 0) : NULL;
    if (uuid
        && (PyObject_GenericSetAttr(uuid, imported.int_name, number) < 0
            || PyObject_GenericSetAttr(uuid, imported.is_safe_name, imported.unknown_safety) < 0))
        Py_CLEAR(uuid);
    Py_XDECREF(number);
    return uuid;
}

static PyObject *join_set(PyObject *parts, bool frozen)
{
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(parts); i++)
        if (!is_scalar(PyList_GET_ITEM(parts, i)))
            return NULL;
    return frozen ? PyFrozenSet_New(parts) : PySet_New(parts);
}

static inline bool is(PyObject *name, const char *text)
{
    return (size_t)PyUnicode_GET_LENGTH(name) == strlen(text) && PyUnicode_IS_ASCII(name)
        && !memcmp(PyUnicode_DATA(name), text, strlen(text));
}

static PyObject *join(PyObject *name, PyObject *list)
{
    PyObject *const *parts = PySequence_Fast_ITEMS(list);
    Py_ssize_t count = PyList_GET_SIZE(list);
    if (is(name, "tuple"))
        return PyList_AsTuple(list);
    if (is(name, "set") || is(name, "frozenset"))
        return join_set(list, is(name, "frozenset"));
    if (is(name, "datetime") && count == 3)
        return join_datetime(parts);
    if (is(name, "timedelta") && count == 3)
        return join_timedelta(parts);
    if (is(name, "timezone") && (count == 1 || count == 2))
        return join_timezone(parts[0], count == 2 ? parts[1] : NULL);
    if (is(name, "date") && count == 1)
        return join_date(parts[0]);
    if (is(name, "UUID") && count == 1)
        return join_uuid(parts[0]);
    if (is(name, "Decimal") && count == 1 && PyUnicode_CheckExact(parts[0]))
        return PyObject_CallOneArg(imported.decimal, parts[0]);
    return NULL;
}

static uint64_t listed_oid(const uint8_t *record, size_t index)
{
    return read_little(record + RECORD_HEADER + read_little(record, 2) + index * OID_SIZE, OID_SIZE);
}

/* It may miss one in a header that is not sorted. */
static bool is_listed(const uint8_t *record, PyObject *number)
{
    int overflow;
    long long oid = PyLong_AsLongLongAndOverflow(number, &overflow);
    size_t low = 0, high = (size_t)read_little(record + 4, 4);
    while (oid >= 0 && low < high) {
        size_t middle = low + (high - low) / 2;
        uint64_t listed = listed_oid(record, middle);
        if (listed == (uint64_t)oid)
            return true;
        if (listed < (uint64_t)oid)
            low = middle + 1;
        else
            high = middle;
    }
    return false;
}

static PyObject *make_reference(Reader *r, PyObject *oid, PyObject *name)
{
    if (!r->targets)
        return is_listed(r->record, oid) ? Py_NewRef(Py_Ellipsis) : NULL;
    PyObject *arguments[] = {r->targets, oid, name};
    PyObject *target = PyObject_VectorcallMethod(imported.reference_name, arguments, 3, NULL);
    PyObject *name_now = target ? PyObject_CallOneArg(r->name_of, target) : NULL;
    int same = name_now ? PyObject_RichCompareBool(name_now, name, Py_EQ) : -1;
    Py_XDECREF(name_now);
    if (same < 0)
        Py_CLEAR(target);
    r->exact &= same > 0;
    return target;
}

/* The stack */

/* It takes over the reference to the value. */
static inline int push_slot(Reader *r, Slot slot)
{
    if (r->height == r->stack_room
        && grow(&r->stack, r->first_stack, &r->stack_room, r->height + 1, sizeof(Slot)) < 0) {
        Py_XDECREF(slot.value);
        return -1;
    }
    r->stack[r->height++] = slot;
    return 0;
}

static inline int push(Reader *r, PyObject *value)
{
    return value ? push_slot(r, (Slot){value, NO_MEMO, 0, true}) : -1;
}

static void pop_to(Reader *r, size_t height)
{
    for (; r->height > height; r->height--)
        Py_XDECREF(r->stack[r->height - 1].value);
}

/* Whether the stack ends with so many values, and no mark among them. */
static inline bool has_values(Reader *r, size_t count)
{
    for (size_t i = 1; i <= count; i++)
        if (i > r->height || !r->stack[r->height - i].value)
            return false;
    return true;
}

static inline int memo_put(Reader *r, size_t size)
{
    uint64_t index;
    if (r->is_simple || take_number(r, size, &index) < 0 || index != r->memo_count || !has_values(r, 1))
        return -1;
    Slot *top = &r->stack[r->height - 1];
    if (!top->is_original || top->memo != NO_MEMO
        || (r->memo_count == r->memo_room
            && grow(&r->memo, r->first_memo, &r->memo_room, r->memo_count + 1, sizeof(Memo)) < 0))
        return -1;
    top->memo = r->memo_count;
    r->memo[r->memo_count++] = (Memo){Py_NewRef(top->value), false};
    return 0;
}

static int memo_get(Reader *r, size_t size)
{
    uint64_t index;
    if (take_number(r, size, &index) < 0 || index >= r->memo_count || !r->memo[index].value)
        return -1;
    r->memo[index].is_shared = true;
    return push_slot(r, (Slot){Py_NewRef(r->memo[index].value), NO_MEMO, 0, false});
}

static bool is_shared(Reader *r, const Slot *slot)
{
    return !slot->is_original || (slot->memo != NO_MEMO && r->memo[slot->memo].is_shared);
}

/* Moves the values from `first` on into the list or dict at `target`. */
static int fill(Reader *r, size_t target, size_t first, PyTypeObject *type)
{
    Slot *into = &r->stack[target], *end = r->stack + r->height;
    bool is_dict = type == &PyDict_Type;
    if (!into->value || !Py_IS_TYPE(into->value, type) || !into->is_original
        || (is_dict && (r->height - first) % 2))
        return -1;
    if (r->names && target == 0) {
        if (!is_dict || r->height - first != 2 * (size_t)PyTuple_GET_SIZE(r->names) || r->has_fields)
            return -1;
        r->has_fields = true;
    }
    for (Slot *item = r->stack + first; item < end; item++) {
        if (r->names && target == 0) {
            PyObject *name = PyTuple_GET_ITEM(r->names, (item - r->stack - (Py_ssize_t)first) / 2);
            intern_name(&item->value);
            if (item++->value != name || PyDict_SetItem(into->value, name, item->value) < 0)
                return -1;
        } else if (is_dict) {
            /* Python would never build the value that a repeated key replaces. */
            Py_ssize_t before = PyDict_GET_SIZE(into->value);
            if (r->of_object && target == 0)
                intern_name(&item->value);
            PyObject *key = item++->value;
            if (!is_scalar(key) || PyDict_SetItem(into->value, key, item->value) < 0
                || PyDict_GET_SIZE(into->value) == before)
                return -1;
        } else if (PyList_Append(into->value, item->value) < 0)
            return -1;
        into->depth = Py_MAX(into->depth, item->depth + 1);
    }
    pop_to(r, target + 1);
    return into->depth > DEEPEST ? -1 : 0;
}

static int fill_with_last(Reader *r, size_t count, PyTypeObject *type)
{
    return has_values(r, count + 1) ? fill(r, r->height - count - 1, r->height - count, type) : -1;
}

static int fill_from_mark(Reader *r, PyTypeObject *type)
{
    size_t first = r->height;
    while (first && r->stack[first - 1].value)
        first--;
    return first < 2 ? -1 : fill(r, first - 2, first, type);
}

static int make_node(Reader *r)
{
    if (r->is_simple || !has_values(r, 2))
        return -1;
    Slot tag = r->stack[r->height - 2], rest = r->stack[r->height - 1];
    PyObject *value = NULL;
    if (PyLong_CheckExact(tag.value) && PyUnicode_CheckExact(rest.value))
        value = make_reference(r, tag.value, rest.value);
    else if (PyUnicode_CheckExact(tag.value) && PyList_CheckExact(rest.value) && !is_shared(r, &rest)) {
        if (!(value = join(tag.value, rest.value)) && PyErr_Occurred())
            decline_if_refused();
        if (rest.memo != NO_MEMO)
            Py_CLEAR(r->memo[rest.memo].value);
    }
    PyObject *name = PyUnicode_CheckExact(tag.value) ? tag.value : rest.value;
    if (value && Py_REFCNT(name) <= 2) /* Only the stack and the memo have it, so it is new. */
        keep_name(name);
    pop_to(r, r->height - 2);
    return value ? push_slot(r, (Slot){value, NO_MEMO, rest.depth, true}) : -1;
}

static inline int step(Reader *r, uint8_t opcode)
{
    uint64_t size;
    switch (opcode) {
    case BINUNICODE:
    case SHORT_BINBYTES:
    case BINBYTES: return push(r, read_string(r, opcode));
    case BININT1: return push(r, read_int(r, 1, false));
    case BININT2: return push(r, read_int(r, 2, false));
    case BININT: return push(r, read_int(r, 4, true));
    case LONG1: return take_number(r, 1, &size) < 0 ? -1 : push(r, read_int(r, size, true));
    case BINFLOAT: return push(r, read_float(r));
    case NONE: return push(r, Py_NewRef(Py_None));
    case NEWTRUE: return push(r, Py_NewRef(Py_True));
    case NEWFALSE: return push(r, Py_NewRef(Py_False));
    case EMPTY_LIST: return push(r, PyList_New(0));
    case EMPTY_DICT: return push(r, r->names && !r->height ? PyDict_Copy(r->blank) : PyDict_New());
    case MARK: return push_slot(r, (Slot){NULL, NO_MEMO, 0, false});
    case APPEND: return fill_with_last(r, 1, &PyList_Type);
    case SETITEM: return fill_with_last(r, 2, &PyDict_Type);
    case APPENDS: return fill_from_mark(r, &PyList_Type);
    case SETITEMS: return fill_from_mark(r, &PyDict_Type);
    case TUPLE2: return make_node(r);
    case BINPUT: return memo_put(r, 1);
    case LONG_BINPUT: return memo_put(r, 4);
    case BINGET: return memo_get(r, 1);
    case LONG_BINGET: return memo_get(r, 4);
    default: return -1;
    }
}

static PyObject *read_state(Reader *r)
{
    const uint8_t *start = take(r, 3);
    if (!start || start[0] > TREE || start[1] != PROTO || start[2] != PROTOCOL)
        return NULL;
    r->is_simple = start[0] == SIMPLE;
    while (r->at < r->end && *r->at != STOP)
        if (step(r, *r->at++) < 0)
            return NULL;
    if (r->end - r->at != 1 || r->height != 1 || !has_values(r, 1))
        return NULL;
    /* Python makes an object's dict of fields apart from any other use of that node. */
    if (r->of_object && PyDict_CheckExact(r->stack[0].value) && is_shared(r, &r->stack[0]))
        return NULL;
    return Py_NewRef(r->stack[0].value);
}

PyObject *class_name_in(PyObject *record)
{
    const uint8_t *at = bytes_of(record);
    if (!state_offset(at, size_of(record)))
        return NULL;
    PyObject *name = make_str(at + RECORD_HEADER, read_little(at, 2), NULL);
    if (name && Py_REFCNT(name) == 1)
        keep_name(name);
    return name;
}

/* The state of a record that has a class name. With no `targets` it checks the references, and makes none. */
static PyObject *read_record(Reader *r, PyObject *record)
{
    r->record = bytes_of(record);
    r->at = r->record + state_offset(r->record, size_of(record)), r->end = r->record + size_of(record);
    /* A cached record has mostly left the processor's caches. */
    for (size_t i = 64; i < Py_MIN(size_of(record), 2048); i += 64)
        PREFETCH(r->record + i);
    r->height = r->memo_count = 0, r->exact = true;
    r->stack = r->first_stack, r->stack_room = Py_ARRAY_LENGTH(r->first_stack);
    r->memo = r->first_memo, r->memo_room = Py_ARRAY_LENGTH(r->first_memo);

    PyObject *state = read_state(r);
    pop_to(r, 0);
    for (size_t i = 0; i < r->memo_count; i++)
        Py_XDECREF(r->memo[i].value);
    release(r->stack, r->first_stack);
    release(r->memo, r->first_memo);
    return state;
}

static PyObject *read_named(Reader *r, PyObject *record, PyObject **name)
{
    r->names = NULL;
    PyObject *state = (*name = class_name_in(record)) ? read_record(r, record) : NULL;
    if (!state)
        Py_CLEAR(*name);
    return state;
}

PyObject *fields_in(
    PyObject *record, PyObject *names, PyObject *blank, PyObject *targets, PyObject *name_of, bool *exact)
{
    if (!PyTuple_Check(names) || !PyDict_CheckExact(blank)
        || PyDict_GET_SIZE(blank) != PyTuple_GET_SIZE(names))
        return NULL;
    Reader r;
    r.of_object = true, r.targets = targets, r.name_of = name_of;
    r.names = names, r.blank = blank, r.has_fields = false;
    PyObject *state = read_record(&r, record);
    if (state && !(r.has_fields && PyDict_CheckExact(state)))
        Py_CLEAR(state);
    *exact = r.exact;
    return state;
}

KERNEL_FUNCTION(load_record)
{
    if (check_arguments(args, count, "b...") < 0)
        return NULL;
    Reader r; /* With no initializer, which would clear the arrays. */
    r.of_object = args[1] == Py_True, r.targets = args[2], r.name_of = args[3];
    PyObject *name, *state = read_named(&r, args[0], &name);
    if (!state)
        return or_none(NULL);
    PyObject *version = PyLong_FromLong((long)read_little(r.record + 2, 2));
    PyObject *result = version ? PyTuple_Pack(4, name, version, state, r.exact ? Py_True : Py_False) : NULL;
    Py_DECREF(name);
    Py_DECREF(state);
    Py_XDECREF(version);
    return result;
}

KERNEL_FUNCTION(check_record)
{
    if (check_arguments(args, count, "b") < 0)
        return NULL;
    const uint8_t *record = bytes_of(args[0]);
    if (size_of(args[0]) < RECORD_HEADER || read_little(record + 8, 4))
        Py_RETURN_NONE;
    Reader r;
    r.of_object = read_little(record, 2) > 0, r.targets = r.name_of = NULL;
    PyObject *name, *state = read_named(&r, args[0], &name);
    if (!state)
        return or_none(NULL);
    Py_ssize_t oid_count = (Py_ssize_t)read_little(record + 4, 4);
    PyObject *oids = PyTuple_New(oid_count);
    for (Py_ssize_t i = 0; oids && i < oid_count; i++) {
        PyObject *oid = PyLong_FromUnsignedLongLong(listed_oid(record, (size_t)i));
        if (oid)
            PyTuple_SET_ITEM(oids, i, oid);
        else
            Py_CLEAR(oids);
    }
    PyObject *result = oids ? PyTuple_Pack(2, name, oids) : NULL;
    Py_DECREF(name);
    Py_DECREF(state);
    Py_XDECREF(oids);
    return result;
}
