/* Moves records into, out of and within batches. _rows.pyi says what each call does. */
#include "rows.h"

/* Most headers are no longer, and then the rest of the row is not copied. */
#define SHORT_HEADER 64

INLINE void copy_header(uint8_t *to, const uint8_t *from, uint8_t captured)
{
    memcpy(to, from, SHORT_HEADER);
    if (captured > SHORT_HEADER)
        memcpy(to + SHORT_HEADER, from + SHORT_HEADER, HEADER_BYTES - SHORT_HEADER);
}

static void convert_rows(const struct batch *batch, struct record *records,
                         uint8_t (*headers)[HEADER_BYTES], bool packs)
{
    struct excerpt excerpt = {0};
    for (size_t row = 0; row < batch->count; row++) {
        if (packs) {
            put_record(batch, row, &records[row]);
            if (headers && batch->headers)
                copy_header(batch->headers[row], headers[row], records[row].captured);
        } else {
            records[row] = get_record(batch, row);
            if (headers)
                records[row].captured = get_header(batch, row, &excerpt, headers[row]);
        }
    }
}

static PyObject *convert(PyObject *args, bool packs)
{
    PyObject *rows, *records, *headers;
    Py_buffer view, record_view = {0}, header_view = {0};
    struct batch batch;
    Py_ssize_t count, header_count, flags = packs ? PyBUF_SIMPLE : PyBUF_WRITABLE;
    if (!PyArg_ParseTuple(args, "OOO", &rows, &records, &headers) ||
        !borrow_batch(rows, &view, &batch))
        return NULL;
    if ((count = borrow_array(records, &record_view, sizeof(struct record), flags)) >= 0 &&
        (header_count = borrow_array(headers, &header_view, HEADER_BYTES, flags)) >= 0) {
        if ((size_t)count == batch.count && (!header_count || header_count == count))
            convert_rows(&batch, record_view.buf, header_count ? header_view.buf : NULL, packs);
        else
            PyErr_SetString(PyExc_ValueError, "the arrays do not match");
    }
    PyBuffer_Release(&view);
    PyBuffer_Release(&record_view);
    PyBuffer_Release(&header_view);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *pack(PyObject *module, PyObject *args) { return convert(args, true); }
static PyObject *unpack(PyObject *module, PyObject *args) { return convert(args, false); }

struct place {
    const struct batch *batch;
    size_t row;
};

static inline void copy_row(struct place to, struct place from)
{
    struct record record = get_record(from.batch, from.row);
    put_record(to.batch, to.row, &record);
    to.batch->offsets[to.row] = from.batch->offsets[from.row];
    if (to.batch->headers && from.batch->headers)
        copy_header(to.batch->headers[to.row], from.batch->headers[from.row], record.captured);
}

/* Follows each cycle once, and marks a row as done by pointing `order` at the row itself. */
static bool permute_rows(const struct place *places, uint64_t *order, size_t count)
{
    _Alignas(8) uint8_t memory[8 * (ROW_BYTES + HEADER_BYTES)];
    struct batch spare = batch_in(memory, 8, true, 0, 1);
    struct place aside = {&spare, 0};
    for (size_t first = 0; first < count; first++) {
        if (order[first] == first)
            continue;
        copy_row(aside, places[first]);
        size_t to = first;
        for (size_t from; (from = order[to]) != first; to = from) {
            if (from >= count || from == to)
                return false;
            copy_row(places[to], places[from]);
            order[to] = to;
        }
        copy_row(places[to], aside);
        order[to] = to;
    }
    return true;
}

struct borrowed {
    Py_buffer view;
    struct batch batch;
};

/* Returns the number of rows in all the batches, or -1. */
static Py_ssize_t find_places(PyObject *batches, struct borrowed *each, struct place *places,
                              size_t room)
{
    size_t total = 0;
    for (Py_ssize_t i = 0; i < PyTuple_Size(batches); i++) {
        const struct batch *batch = &each[i].batch;
        if (!borrow_batch(PyTuple_GetItem(batches, i), &each[i].view, &each[i].batch) ||
            batch->count > room - total)
            return -1;
        for (size_t row = 0; row < batch->count; row++)
            places[total++] = (struct place){batch, row};
    }
    return total;
}

static PyObject *permute(PyObject *module, PyObject *args)
{
    PyObject *batches, *array;
    Py_buffer order;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "O!O", &PyTuple_Type, &batches, &array) ||
        (count = borrow_array(array, &order, sizeof(uint64_t), PyBUF_WRITABLE)) < 0)
        return NULL;
    struct borrowed *each = calloc(PyTuple_Size(batches) + 1, sizeof *each);
    struct place *places = malloc((count + 1) * sizeof *places);
    bool ok = ((each && places) || PyErr_NoMemory()) &&
              find_places(batches, each, places, count) == count;
    Py_BEGIN_ALLOW_THREADS
    ok = ok && permute_rows(places, order.buf, count);
    Py_END_ALLOW_THREADS
    for (Py_ssize_t i = 0; each && i < PyTuple_Size(batches); i++)
        PyBuffer_Release(&each[i].view);
    PyBuffer_Release(&order);
    free(each);
    free(places);
    if (!ok && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, "the order is not a permutation of the batches' rows");
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef functions[] = {
    {"pack", pack, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"permute", permute, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native._rows",
                             .m_methods = functions};

PyMODINIT_FUNC PyInit__rows(void) { return PyModule_Create(&module); }
