/* Learning Python's classes, and making the twins into methods of them. */
#include "twins.h"
#include <structmember.h>

PyObject *given[GIVEN_COUNT];
struct offsets offsets;
struct names names;
struct python python;

static PyObject *in_python(
    PyObject *method, PyObject *self, PyObject *const *args, Py_ssize_t count, PyObject *keys)
{
    PyObject *bound = PyErr_Occurred() ? NULL : PyMethod_New(method, self);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, (size_t)count, keys) : NULL;
    Py_XDECREF(bound);
    return result;
}

#define CALL_ANY(twin) twin(self)
#define CALL_0(twin) count == 0 && !keys ? twin(self) : NULL
#define CALL_1(twin) count == 1 && !keys ? twin(self, args[0]) : NULL
#define CALL_2(twin) count == 2 && !keys ? twin(self, args[0], args[1]) : NULL
#define AS_TWIN(cls, method, arity) \
    static PyObject *twin_##method(PyObject *self, PyObject *const *args, Py_ssize_t count, PyObject *keys) \
    { \
        PyObject *result = CALL_##arity(do_##method); \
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
#define FIND_IN_REQUEST(slot) && find_slot(args[REQUEST], #slot, &offsets.request_##slot) == 0
#define INTERN(name) && (names.name || (names.name = PyUnicode_InternFromString(#name)))

KERNEL_FUNCTION(bind_classes)
{
    if (check_arguments(args, count, "ttttttttttt...i...i..ii") < 0)
        return NULL;
    if (!PyType_IsSubtype((PyTypeObject *)args[LOOKUP], &WrapperType)
        || !PyType_IsSubtype((PyTypeObject *)args[LOGGED], &PyTuple_Type) || !is_dict(args[OPEN_FOR_WRITING])
        || !PyType_IsSubtype((PyTypeObject *)args[MAP], (PyTypeObject *)args[PERSISTENT]))
        return PyErr_Format(PyExc_TypeError, "these are not the classes that the kernel was written for");
    if (!(true NAMES(INTERN) SLOTS(FIND) REQUEST_SLOTS(FIND_IN_REQUEST)))
        return NULL;
    for (int i = 0; i < GIVEN_COUNT; i++)
        Py_XSETREF(given[i], Py_NewRef(args[i]));
    Py_RETURN_NONE;
}
