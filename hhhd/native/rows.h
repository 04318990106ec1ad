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

/* The part of a batch's file that was read last. One read often serves many rows. */
struct excerpt {
    uint64_t start, end;
    uint8_t bytes[4096];
};

/* Gives the `length` bytes at `offset`, or NULL if the file has shrunk. */
static inline const uint8_t *read_at(struct excerpt *excerpt, int file, uint64_t offset,
                                     size_t length)
{
    if (offset < excerpt->start || offset > excerpt->end || length > excerpt->end - offset) {
        ssize_t size = pread(file, excerpt->bytes, sizeof excerpt->bytes, offset);
        excerpt->start = offset;
        excerpt->end = offset + Py_MAX(size, 0);
    }
    return length <= excerpt->end - offset ? excerpt->bytes + (offset - excerpt->start) : NULL;
}

/* Copies a row's header and returns its length, or zero if there is none or its file has shrunk. */
static inline size_t get_header(const struct batch *batch, size_t row, struct excerpt *excerpt,
                                uint8_t to[HEADER_BYTES])
{
    size_t length = Py_MIN(batch->captured[row], HEADER_BYTES);
    const uint8_t *header = batch->headers ? batch->headers[row] : NULL;
    if (!header && batch->file >= 0)
        header = read_at(excerpt, batch->file, batch->offsets[row], length);
    if (!header)
        return 0;
    memcpy(to, header, length);
    return length;
}

#endif
