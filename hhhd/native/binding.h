/* What the extension modules share. */
#ifndef HHHD_BINDING_H
#define HHHD_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

/* The last step of a destructor. */
static inline void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* Adds a class to a module, which may be NULL. On failure it releases the module and returns
 * NULL. */
static inline PyObject *with_class(PyObject *module, PyType_Spec *class_spec)
{
    PyObject *type = module ? PyType_FromSpec(class_spec) : NULL;
    if (!type || PyModule_AddType(module, (PyTypeObject *)type) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}

static inline PyObject *module_with_class(PyModuleDef *definition, PyType_Spec *class_spec)
{
    return with_class(PyModule_Create(definition), class_spec);
}

/* Borrows a contiguous array and returns its number of items, or -1. On success, release `view`. */
static inline Py_ssize_t borrow_array(PyObject *array, Py_buffer *view, size_t item_size, int flags)
{
    if (PyObject_GetBuffer(array, view, flags) < 0)
        return -1;
    if (view->len % item_size == 0 && (view->len == 0 || (uintptr_t)view->buf % 8 == 0))
        return view->len / item_size;
    PyBuffer_Release(view);
    PyErr_Format(PyExc_ValueError, "expected an aligned array of %zu-byte items", item_size);
    return -1;
}

#endif
