/* Comparing the lists, dicts and sets that a caller holds with their shallow copies. */
#include "kernel.h"

/* Whether it has just the elements of the tuple, by identity. -1 on an error. */
static int is_as_copied(PyObject *now, PyObject *then)
{
    Py_ssize_t size = PyTuple_GET_SIZE(then);
    PyObject *elements = PySequence_Fast(now, "only a collection has a copy");
    if (!elements)
        return -1;
    bool same = PySequence_Fast_GET_SIZE(elements) == size;
    for (Py_ssize_t i = 0; same && i < size; i++)
        same = PySequence_Fast_GET_ITEM(elements, i) == PyTuple_GET_ITEM(then, i);
    Py_DECREF(elements);
    return same;
}

PyObject *outdated_copies(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)
{
    if (count != 1 || !PyDict_Check(args[0]))
        return PyErr_Format(PyExc_TypeError, "the one argument is a dict");
    PyObject *key, *pair, *found = PyList_New(0);
    for (Py_ssize_t at = 0; found && PyDict_Next(args[0], &at, &key, &pair);) {
        if (!PyTuple_Check(pair) || PyTuple_GET_SIZE(pair) != 2
            || !PyTuple_Check(PyTuple_GET_ITEM(pair, 1))) {
            Py_DECREF(found);
            return PyErr_Format(PyExc_TypeError, "each value is a collection and a tuple");
        }
        /* Iterating can run any code. */
        Py_INCREF(key);
        Py_INCREF(pair);
        int same = is_as_copied(PyTuple_GET_ITEM(pair, 0), PyTuple_GET_ITEM(pair, 1));
        if (same < 0 || (!same && PyList_Append(found, key) < 0))
            Py_CLEAR(found);
        Py_DECREF(pair);
        Py_DECREF(key);
    }
    return found;
}
