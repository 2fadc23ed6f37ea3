/* What the kernel's files share.
 *
 * A function that fails returns -1 or NULL. With an exception set, that is an error, and it is raised.
 * With none, the kernel declines: the caller gets None, and runs the Python twin.
 */
#ifndef ASYNCDB_KERNEL_H
#define ASYNCDB_KERNEL_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Deeper states are declined. It is below flatten.DEEPEST, so that limit is Python's to enforce. */
#define DEEPEST 192

#define RECORD_HEADER 12
#define OID_SIZE 8
#define BLOB_SIZE 109
/* Of a container's node: whether it is a leaf, the number of its keys, the number of the container's keys. */
#define NODE_HEADER 11

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) ((void)(address))
#endif

enum form { SIMPLE = 0, TREE = 1 };

/* The part of pickle's protocol 3 that the kernel writes and reads. */
enum opcode {
    PROTO = 0x80, STOP = '.', MARK = '(',
    NONE = 'N', NEWTRUE = 0x88, NEWFALSE = 0x89,
    BININT1 = 'K', BININT2 = 'M', BININT = 'J', LONG1 = 0x8a, BINFLOAT = 'G',
    BINUNICODE = 'X', SHORT_BINBYTES = 'C', BINBYTES = 'B',
    EMPTY_LIST = ']', APPEND = 'a', APPENDS = 'e',
    EMPTY_DICT = '}', SETITEM = 's', SETITEMS = 'u',
    TUPLE2 = 0x86,
    BINPUT = 'q', LONG_BINPUT = 'r', BINGET = 'h', LONG_BINGET = 'j',
};
#define PROTOCOL 3

/* Found when the module is imported, and never changed. */
typedef struct {
    PyObject *decimal, *uuid, *unknown_safety, *crc32;
    PyObject *int_name, *is_safe_name, *reference_name, *getinitargs_name, *utcoffset_name;
} Imported;
extern Imported imported;

#define KERNEL_FUNCTION(name) \
    PyObject *name(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)

KERNEL_FUNCTION(dump_record);
KERNEL_FUNCTION(may_be_same);
KERNEL_FUNCTION(load_record);
KERNEL_FUNCTION(bind_classes);
KERNEL_FUNCTION(twin_of);
KERNEL_FUNCTION(without_owner);
KERNEL_FUNCTION(check_record);
KERNEL_FUNCTION(sift_records);
KERNEL_FUNCTION(pack_entries);
KERNEL_FUNCTION(record_slots);
KERNEL_FUNCTION(newest_entries);
KERNEL_FUNCTION(entries_to_index);
KERNEL_FUNCTION(entries_from_index);
KERNEL_FUNCTION(exchange_numbers);
KERNEL_FUNCTION(encode_node);
KERNEL_FUNCTION(decode_node);
KERNEL_FUNCTION(encode_key);
KERNEL_FUNCTION(encode_transaction);
KERNEL_FUNCTION(decode_transaction);
KERNEL_FUNCTION(checked_records);
KERNEL_FUNCTION(bisect_keys);
KERNEL_FUNCTION(outdated_copies);
KERNEL_FUNCTION(lay_out);
KERNEL_FUNCTION(find_value);
int prepare_batch(PyObject *module);
int prepare_dump(void);
int prepare_load(void);
int prepare_wrapper(PyObject *module);
int prepare_node(void);
void prepare_log(void);

typedef struct {
    const uint8_t *start;
    size_t size;
} Slice;

/* The entry of a leaf under the key, with no start if it has none; or of a branch, that of the child. */
int entry_in(PyObject *node, Slice key, bool *is_leaf, Slice *entry);

/* What the functions above do, for the kernel's own use. */
PyObject *encoded_key(PyObject *key);
PyObject *dumped(PyObject *name, PyObject *version, PyObject *state, PyObject *refer, PyTypeObject *base);
bool might_be_same(PyObject *record, PyObject *other);
/* Whether a record that `dumped` gave first differs from another within a number or a string. */
bool differs_in_a_value(PyObject *written, PyObject *stored);
PyObject *class_name_in(PyObject *record);
/* An object's state, if it has just these names, in a copy of `blank`. */
PyObject *fields_in(
    PyObject *record, PyObject *names, PyObject *blank, PyObject *targets, PyObject *name_of, bool *exact);

/* A `cls`, which derives from Wrapper, that stands for `map._value(key, otherwise)`. */
PyObject *deferred_lookup(PyTypeObject *cls, PyObject *map, PyObject *key, PyObject *otherwise);
/* What that gives, if it need not wait. */
PyObject *value_nowait(PyObject *map, PyObject *key, PyObject *otherwise);
/* What `await` gives the value from at once. It takes over the reference, and passes NULL on. */
PyObject *ready_with(PyObject *value);
extern PyTypeObject WrapperType;

typedef struct {
    PyObject_HEAD
    unsigned long long tid;
    PyObject *data, *node;
} Cached;
extern PyTypeObject CachedType;
PyObject *cached_as(uint64_t tid, PyObject *data, PyObject *node);

/* The two halves of a UUID's number, the high one first. It declines one whose `is_safe` is known. */
int split_uuid(PyObject *uuid, uint64_t halves[2]);

/* Raises TypeError unless the arguments are of `kinds`: b bytes, s str, i int, l list, t type, . any. */
int check_arguments(PyObject *const *args, Py_ssize_t count, const char *kinds);

/* Moves `*items` to the heap, with room for `needed` at least. `first` is where they began, on the stack. */
int grow(void *items, const void *first, size_t *room, size_t needed, size_t item_size);

static inline void release(void *items, const void *first)
{
    if (items != first)
        PyMem_Free(items);
}

/* After a call that may have found fault with its data. The twin will meet the same fault and word it. */
void decline_if_refused(void);

static inline int as_unsigned(PyObject *value, uint64_t *number)
{
    if (!value || !PyLong_CheckExact(value))
        return -1;
    *number = PyLong_AsUnsignedLongLong(value);
    if (*number != UINT64_MAX || !PyErr_Occurred())
        return 0;
    decline_if_refused();
    return -1;
}

static inline PyObject *or_none(PyObject *result)
{
    return result || PyErr_Occurred() ? result : Py_NewRef(Py_None);
}

static inline bool is_scalar(PyObject *value)
{
    return PyUnicode_CheckExact(value) || PyLong_CheckExact(value) || value == Py_None || PyBool_Check(value)
        || PyFloat_CheckExact(value) || PyBytes_CheckExact(value);
}

static inline const uint8_t *bytes_of(PyObject *bytes) { return (const uint8_t *)PyBytes_AS_STRING(bytes); }

static inline size_t size_of(PyObject *bytes) { return (size_t)PyBytes_GET_SIZE(bytes); }

static inline uint64_t read_little(const uint8_t *at, size_t size)
{
    uint64_t number = 0;
#if PY_LITTLE_ENDIAN && defined(__GNUC__)
    if (__builtin_constant_p(size)) {
        memcpy(&number, at, size);
        return number;
    }
#endif
    for (size_t i = 0; i < size; i++)
        number |= (uint64_t)at[i] << 8 * i;
    return number;
}

static inline void write_little(uint8_t *at, uint64_t number, size_t size)
{
    for (size_t i = 0; i < size; i++)
        at[i] = (uint8_t)(number >> 8 * i);
}

static inline uint64_t read_big(const uint8_t *at, size_t size)
{
    uint64_t number = 0;
    for (size_t i = 0; i < size; i++)
        number = number << 8 | at[i];
    return number;
}

static inline void write_big(uint8_t *at, uint64_t number, size_t size)
{
    for (size_t i = 0; i < size; i++)
        at[i] = (uint8_t)(number >> 8 * (size - 1 - i));
}

static inline bool is_ascii(const uint8_t *text, size_t size)
{
    uint8_t bits = 0;
    for (size_t i = 0; i < size; i++)
        bits |= text[i];
    return bits < 128;
}

/* As _store/log/entries.py packs it. */
#define ENTRY_SIZE 32
typedef struct {
    uint8_t oid[8], tid[8], segment[4], position[8], length[4];
} Entry;
_Static_assert(sizeof(Entry) == ENTRY_SIZE, "an entry has no padding");

static inline void write_entry(
    Entry *entry, uint64_t oid, uint64_t tid, uint64_t segment, uint64_t position, uint64_t length)
{
    write_big(entry->oid, oid, 8);
    write_big(entry->tid, tid, 8);
    write_big(entry->segment, segment, 4);
    write_big(entry->position, position, 8);
    write_big(entry->length, length, 4);
}

/* Begins a new record that has no blobs, and gives where its oids go. */
static inline uint8_t *write_header(
    PyObject *record, const char *name, size_t size, long version, size_t oids)
{
    uint8_t *at = (uint8_t *)PyBytes_AS_STRING(record);
    write_little(at, size, 2);
    write_little(at + 2, (uint64_t)version, 2);
    write_little(at + 4, oids, 4);
    write_little(at + 8, 0, 4);
    memcpy(at + RECORD_HEADER, name, size);
    return at + RECORD_HEADER + size;
}

/* Where a record's state starts, or 0 if its header does not fit in it. */
static inline size_t state_offset(const uint8_t *record, size_t size)
{
    if (size < RECORD_HEADER)
        return 0;
    uint64_t offset = RECORD_HEADER + read_little(record, 2) + read_little(record + 4, 4) * OID_SIZE
        + read_little(record + 8, 4) * BLOB_SIZE;
    return offset <= size ? (size_t)offset : 0;
}

#endif
