/* The twin of host.Wrapper. One that stands for a map's lookup makes no coroutine unless it has to wait. */
#include "kernel.h"

typedef struct {
    PyObject_HEAD
    PyObject *coroutine;
    PyObject *map, *key, *otherwise;
    bool was_awaited;
} Wrapper;

/* What `await` runs for a value that is at hand: an iterator that stops with it. */
typedef struct {
    PyObject_HEAD
    PyObject *value;
} Ready;

static PyObject *value_name, *await_name, *close_name;

static void ready_dealloc(PyObject *self)
{
    Py_XDECREF(((Ready *)self)->value);
    PyObject_Free(self);
}

static PyObject *ready_next(PyObject *self)
{
    PyObject *stop = PyObject_CallOneArg(PyExc_StopIteration, ((Ready *)self)->value);
    if (stop)
        PyErr_SetObject(PyExc_StopIteration, stop);
    Py_XDECREF(stop);
    return NULL;
}

static PyObject *ready_send(PyObject *self, PyObject *Py_UNUSED(sent)) { return ready_next(self); }

static PyObject *ready_throw(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *error, *value = NULL, *traceback;
    if (!PyArg_UnpackTuple(args, "throw", 1, 3, &error, &value, &traceback))
        return NULL;
    if (PyExceptionInstance_Check(error))
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
    else if (PyExceptionClass_Check(error))
        PyErr_SetObject(error, value);
    else
        PyErr_SetString(PyExc_TypeError, "only an exception can be thrown");
    return NULL;
}

static PyObject *ready_close(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(unused)) { Py_RETURN_NONE; }

static PyMethodDef ready_methods[] = {
    {"send", ready_send, METH_O, NULL},
    {"throw", ready_throw, METH_VARARGS, NULL},
    {"close", ready_close, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyAsyncMethods ready_async = {.am_await = PyObject_SelfIter};

static PyTypeObject ReadyType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "asyncdb._native._kernel.Ready",
    .tp_basicsize = sizeof(Ready),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_dealloc = ready_dealloc,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = ready_next,
    .tp_methods = ready_methods,
    .tp_as_async = &ready_async,
};

PyObject *ready_with(PyObject *value)
{
    Ready *ready = value ? PyObject_New(Ready, &ReadyType) : NULL;
    if (ready)
        ready->value = value;
    else
        Py_XDECREF(value);
    return (PyObject *)ready;
}

PyObject *deferred_lookup(PyTypeObject *cls, PyObject *map, PyObject *key, PyObject *otherwise)
{
    Wrapper *self = (Wrapper *)cls->tp_alloc(cls, 0);
    if (self)
        self->map = Py_NewRef(map), self->key = Py_NewRef(key), self->otherwise = Py_NewRef(otherwise);
    return (PyObject *)self;
}

static PyObject *wrapper_new(PyTypeObject *cls, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *coroutine;
    if (!PyArg_UnpackTuple(args, "Wrapper", 1, 1, &coroutine))
        return NULL;
    Wrapper *self = (Wrapper *)cls->tp_alloc(cls, 0);
    if (self)
        self->coroutine = Py_NewRef(coroutine);
    return (PyObject *)self;
}

/* After an `await` that needed none, it is a closed one, so that a second `await` fails as usual. */
static PyObject *coroutine_of(PyObject *object, void *Py_UNUSED(closure))
{
    Wrapper *self = (Wrapper *)object;
    if (!self->coroutine && self->map) {
        PyObject *made = PyObject_CallMethodObjArgs(self->map, value_name, self->key, self->otherwise, NULL);
        PyObject *closed = made && self->was_awaited ? PyObject_CallMethodNoArgs(made, close_name) : NULL;
        Py_XDECREF(closed);
        Py_XSETREF(self->coroutine, made);
        if (PyErr_Occurred())
            return NULL;
    }
    return Py_NewRef(self->coroutine ? self->coroutine : Py_None);
}

static PyObject *wrapper_await(PyObject *object)
{
    Wrapper *self = (Wrapper *)object;
    if (!self->coroutine && self->map && !self->was_awaited) {
        PyObject *value = value_nowait(self->map, self->key, self->otherwise);
        self->was_awaited = value || PyErr_Occurred();
        if (self->was_awaited)
            return ready_with(value);
    }
    PyObject *coroutine = coroutine_of(object, NULL);
    PyObject *iterator = coroutine ? PyObject_CallMethodNoArgs(coroutine, await_name) : NULL;
    Py_XDECREF(coroutine);
    return iterator;
}

/* Python warns of a coroutine that was never awaited, so one is made for it to warn of. */
static void wrapper_finalize(PyObject *object)
{
    if (((Wrapper *)object)->was_awaited || ((Wrapper *)object)->coroutine)
        return;
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyObject *coroutine = coroutine_of(object, NULL);
    Py_XDECREF(coroutine);
    PyErr_Restore(type, error, traceback);
}

static int wrapper_traverse(PyObject *object, visitproc visit, void *arg)
{
    Wrapper *self = (Wrapper *)object;
    Py_VISIT(self->coroutine);
    Py_VISIT(self->map);
    Py_VISIT(self->key);
    Py_VISIT(self->otherwise);
    return 0;
}

static int wrapper_clear(PyObject *object)
{
    Wrapper *self = (Wrapper *)object;
    Py_CLEAR(self->map);
    Py_CLEAR(self->key);
    Py_CLEAR(self->otherwise);
    Py_CLEAR(self->coroutine);
    return 0;
}

static void wrapper_dealloc(PyObject *object)
{
    PyObject_GC_UnTrack(object);
    wrapper_clear(object);
    Py_TYPE(object)->tp_free(object);
}

static PyGetSetDef wrapper_fields[] = {
    {"_coroutine", coroutine_of, NULL, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyAsyncMethods wrapper_async = {.am_await = wrapper_await};

PyTypeObject WrapperType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "asyncdb._native._kernel.Wrapper",
    .tp_basicsize = sizeof(Wrapper),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = wrapper_new,
    .tp_finalize = wrapper_finalize,
    .tp_traverse = wrapper_traverse,
    .tp_clear = wrapper_clear,
    .tp_dealloc = wrapper_dealloc,
    .tp_as_async = &wrapper_async,
    .tp_getset = wrapper_fields,
};

int prepare_wrapper(PyObject *module)
{
    bool made = (value_name = PyUnicode_InternFromString("_value"))
        && (await_name = PyUnicode_InternFromString("__await__"))
        && (close_name = PyUnicode_InternFromString("close")) && PyType_Ready(&ReadyType) == 0;
    return made ? PyModule_AddType(module, &WrapperType) : -1;
}
