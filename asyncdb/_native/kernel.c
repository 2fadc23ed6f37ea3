/* The module, and the helpers that kernel.h declares. */
#include "kernel.h"

Imported imported;

int check_arguments(PyObject *const *args, Py_ssize_t count, const char *kinds)
{
    bool fit = (size_t)count == strlen(kinds);
    for (Py_ssize_t i = 0; fit && i < count; i++) {
        switch (kinds[i]) {
        case 'b': fit = PyBytes_Check(args[i]); break;
        case 's': fit = PyUnicode_Check(args[i]); break;
        case 'i': fit = PyLong_Check(args[i]); break;
        case 't': fit = PyType_Check(args[i]); break;
        case 'l': fit = PyList_Check(args[i]); break;
        }
    }
    if (!fit)
        PyErr_SetString(PyExc_TypeError, "wrong number or types of arguments");
    return fit ? 0 : -1;
}

int grow(void *items, const void *first, size_t *room, size_t needed, size_t item_size)
{
    void *old, *moved = NULL;
    memcpy(&old, items, sizeof old);
    size_t wanted = Py_MAX(needed, 2 * *room);
    if (wanted <= (size_t)PY_SSIZE_T_MAX / item_size)
        moved = PyMem_Realloc(old == first ? NULL : old, wanted * item_size);
    if (!moved) {
        PyErr_NoMemory();
        return -1;
    }
    if (old == first)
        memcpy(moved, first, *room * item_size);
    memcpy(items, &moved, sizeof moved);
    *room = wanted;
    return 0;
}

void decline_if_refused(void)
{
    if (PyErr_ExceptionMatches(PyExc_ValueError) || PyErr_ExceptionMatches(PyExc_ArithmeticError)
        || PyErr_ExceptionMatches(PyExc_AttributeError))
        PyErr_Clear();
}

static PyObject *import_from(const char *module_name, const char *name)
{
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

static int import_all(void)
{
    PyObject *safety = import_from("uuid", "SafeUUID");
    bool found = safety && (imported.unknown_safety = PyObject_GetAttrString(safety, "unknown"))
        && (imported.uuid = import_from("uuid", "UUID"))
        && (imported.decimal = import_from("decimal", "Decimal"))
        && (imported.crc32 = import_from("zlib", "crc32"))
        && (imported.int_name = PyUnicode_InternFromString("int"))
        && (imported.is_safe_name = PyUnicode_InternFromString("is_safe"))
        && (imported.reference_name = PyUnicode_InternFromString("reference"))
        && (imported.utcoffset_name = PyUnicode_InternFromString("utcoffset"))
        && (imported.getinitargs_name = PyUnicode_InternFromString("__getinitargs__"));
    Py_XDECREF(safety);
    if (found && !PyType_Check(imported.uuid)) {
        PyErr_SetString(PyExc_ImportError, "uuid.UUID has been replaced by something that is no class");
        return -1;
    }
    return found ? 0 : -1;
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}

static PyMethodDef functions[] = {
    ENTRY(dump_record),
    ENTRY(load_record),
    ENTRY(may_be_same),
    ENTRY(bind_classes),
    ENTRY(twin_of),
    ENTRY(without_owner),
    ENTRY(check_record),
    ENTRY(sift_records),
    ENTRY(pack_entries),
    ENTRY(record_slots),
    ENTRY(newest_entries),
    ENTRY(entries_to_index),
    ENTRY(entries_from_index),
    ENTRY(exchange_numbers),
    ENTRY(encode_node),
    ENTRY(decode_node),
    ENTRY(encode_key),
    ENTRY(encode_transaction),
    ENTRY(decode_transaction),
    ENTRY(checked_records),
    ENTRY(bisect_keys),
    ENTRY(outdated_copies),
    ENTRY(lay_out),
    ENTRY(find_value),
    {NULL, NULL, 0, NULL},
};

/* Its state is global, so it needs the GIL, and an isolated subinterpreter cannot import it. */
static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "asyncdb._native._kernel", .m_size = -1, .m_methods = functions,
};

PyMODINIT_FUNC PyInit__kernel(void)
{
    if (import_all() < 0 || prepare_dump() < 0 || prepare_load() < 0 || prepare_node() < 0)
        return NULL;
    prepare_log();
    PyObject *module = PyModule_Create(&definition);
    if (module && (prepare_wrapper(module) < 0 || prepare_batch(module) < 0))
        Py_CLEAR(module);
    return module;
}
