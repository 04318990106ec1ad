/* From a Python `Batch.rows` to a struct batch. */
#ifndef HHHD_ROWS_H
#define HHHD_ROWS_H

#include "binding.h"
#include "record.h"

/* Sets an exception if it fails. Otherwise release `view`. */
static inline bool borrow_batch(PyObject *rows, Py_buffer *view, struct batch *batch)
{
    PyObject *memory;
    Py_ssize_t capacity, start, stop, size;
    if (!PyArg_Parse(rows, "(Onnn)", &memory, &capacity, &start, &stop) ||
        (size = borrow_array(memory, view, 1, PyBUF_WRITABLE)) < 0)
        return false;
    if (start < 0 || start > stop || stop > capacity || capacity % 8 ||
        capacity > size / ROW_BYTES) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_ValueError, "the rows lie outside their memory");
        return false;
    }
    *batch = batch_in(view->buf, capacity, capacity <= size / (ROW_BYTES + HEADER_BYTES), start, stop);
    return true;
}

#endif
