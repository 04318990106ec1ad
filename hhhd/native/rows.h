/* From a Python `Batch.rows` to a struct batch. */
#ifndef HHHD_ROWS_H
#define HHHD_ROWS_H

#include "binding.h"
#include "record.h"

#include <unistd.h>

/* This sets an exception if it fails. Otherwise the caller must release `view`. */
static inline bool borrow_batch(PyObject *rows, Py_buffer *view, struct batch *batch)
{
    PyObject *memory;
    int file;
    Py_ssize_t capacity, start, stop, size;
    if (!PyArg_Parse(rows, "(Onnni)", &memory, &capacity, &start, &stop, &file) ||
        (size = borrow_array(memory, view, 1, PyBUF_WRITABLE)) < 0)
        return false;
    if (start < 0 || start > stop || stop > capacity || capacity % 8 ||
        capacity > size / ROW_BYTES) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_ValueError, "the rows lie outside their memory");
        return false;
    }
    bool has_headers = capacity <= size / (ROW_BYTES + HEADER_BYTES);
    *batch = batch_in(view->buf, capacity, has_headers, start, stop);
    batch->file = file;
    return true;
}

/* Copies a row's header and returns its length, or zero if there is none or its file has shrunk. */
static inline size_t get_header(const struct batch *batch, size_t row, uint8_t to[HEADER_BYTES])
{
    ssize_t length = Py_MIN(batch->captured[row], HEADER_BYTES);
    if (batch->headers)
        memcpy(to, batch->headers[row], length);
    else if (batch->file < 0 || pread(batch->file, to, length, batch->offsets[row]) != length)
        return 0;
    return length;
}

#endif
