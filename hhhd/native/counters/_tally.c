/* Python's handle on one detector's counters. See tally.py. */
#include "counters/blocks.h"
#include "counters/count.h"

/* Handing the lock over costs as much as counting this many records. */
#define WORTH_RELEASING_GIL 2048

typedef struct {
    PyObject_HEAD
    struct scope scope;
    struct table table;
    struct count *counts; /* one for each leaf, and a spare for the grand total */
    struct block *blocks; /* sorted */
    uint32_t block_count, size;
    PyObject *placed; /* the tuple behind `blocks`, which keeps their identities alive */
} Counters;

/* Changes nothing if it fails. */
static bool move_counters(Counters *self, PyObject *tuple, int size)
{
    size_t count = PyTuple_Size(tuple);
    if (count > MAX_BLOCKS || size < 0) {
        PyErr_SetString(PyExc_ValueError, "too many blocks, or a negative size");
        return false;
    }
    struct table table;
    struct count *counts = NULL;
    struct block *blocks = malloc((count + 1) * sizeof *blocks);
    if (allocate_table(&table, 2 * count + 2) && blocks &&
        sort_blocks(self->blocks, self->block_count, tuple, count, blocks) &&
        blocks_fit(blocks, count, size)) {
        lay_out(&table, blocks, count);
        counts = calloc(table.leaves + 1, sizeof *counts);
    }
    if (!counts) {
        free_table(&table);
        free(blocks);
        return !PyErr_Occurred() && PyErr_NoMemory();
    }
    free_table(&self->table);
    free(self->counts);
    free(self->blocks);
    PyObject *previous = self->placed;
    self->table = table;
    self->counts = counts;
    self->blocks = blocks;
    self->block_count = count;
    self->size = size;
    self->placed = Py_NewRef(tuple);
    Py_XDECREF(previous);
    return true;
}

static PyObject *counters_place(Counters *self, PyObject *args)
{
    PyObject *tuple;
    int size;
    if (!PyArg_ParseTuple(args, "O!i", &PyTuple_Type, &tuple, &size) ||
        !move_counters(self, tuple, size))
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *counters_add(Counters *self, PyObject *records)
{
    Py_buffer view;
    Py_ssize_t count = borrow_array(records, &view, sizeof(struct record), PyBUF_SIMPLE);
    if (count < 0)
        return NULL;
    PyThreadState *thread = count >= WORTH_RELEASING_GIL ? PyEval_SaveThread() : NULL;
    count_records(&self->scope, &self->table, self->counts, view.buf, count);
    if (thread)
        PyEval_RestoreThread(thread);
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

static PyObject *counters_add_leaves(Counters *self, PyObject *leaves)
{
    Py_buffer view;
    Py_ssize_t count = borrow_array(leaves, &view, sizeof(struct count), PyBUF_SIMPLE);
    if (count < 0)
        return NULL;
    const struct count *added = view.buf;
    bool fits = count == self->table.leaves;
    for (Py_ssize_t leaf = 0; fits && leaf < count; leaf++) {
        self->counts[leaf].packets += added[leaf].packets;
        self->counts[leaf].bytes += added[leaf].bytes;
    }
    PyBuffer_Release(&view);
    return fits ? Py_NewRef(Py_None)
                : PyErr_Format(PyExc_ValueError, "expected a row for each leaf");
}

static PyObject *counters_take(Counters *self, PyObject *cells)
{
    Py_buffer view;
    Py_ssize_t count = borrow_array(cells, &view, 2 * sizeof(uint64_t), PyBUF_WRITABLE);
    if (count < 0)
        return NULL;
    if (count != self->size) {
        PyBuffer_Release(&view);
        return PyErr_Format(PyExc_ValueError, "expected two rows of %u cells", self->size);
    }
    struct count total = accumulate(self->counts, self->table.leaves);
    uint64_t *packets = memset(view.buf, 0, view.len);
    for (uint32_t i = 0; i < self->block_count; i++)
        sum_block(&self->table, &self->blocks[i], self->counts, packets, packets + self->size);
    memset(self->counts, 0, (self->table.leaves + 1) * sizeof *self->counts);
    PyBuffer_Release(&view);
    return Py_BuildValue("KK", total.packets, total.bytes);
}

static PyObject *counters_table(Counters *self, PyObject *unused)
{
    Py_ssize_t size = self->table.count * sizeof(struct segment);
    return Py_BuildValue("y#II", self->table.segments, size, self->table.ipv4, self->table.leaves);
}

static PyObject *counters_select(Counters *self, PyObject *args)
{
    PyObject *array, *network;
    int version, length;
    Py_ssize_t limit, count;
    struct address first;
    Py_buffer view;
    if (!PyArg_ParseTuple(args, "OiOin", &array, &version, &network, &length, &limit) ||
        !parse_prefix(version, network, length, &first) ||
        (count = borrow_array(array, &view, sizeof(struct record), PyBUF_SIMPLE)) < 0)
        return NULL;
    const struct record *records = view.buf;
    struct address last = last_address(first, length);
    PyObject *positions = PyList_New(0);
    for (Py_ssize_t i = 0; positions && i < count && limit > 0; i++) {
        struct address address = counted_address(&self->scope, &records[i]);
        if ((records[i].version != version) | is_before(address, first) |
                is_before(last, address) ||
            !find_leaf(&self->scope.table, version, address))
            continue;
        PyObject *position = PyLong_FromSsize_t(i);
        if (!position || PyList_Append(positions, position) < 0)
            Py_CLEAR(positions);
        Py_XDECREF(position);
        limit--;
    }
    PyBuffer_Release(&view);
    return positions;
}

static PyObject *counters_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    int by_source;
    const char *segments;
    Py_ssize_t size, ipv4;
    if (!PyArg_ParseTuple(args, "py#n", &by_source, &segments, &size, &ipv4))
        return NULL;
    Counters *self = (Counters *)PyType_GenericAlloc(type, 0);
    PyObject *no_blocks = PyTuple_New(0);
    if (self && !((load_scope(&self->scope, by_source, segments, size, ipv4) || PyErr_NoMemory()) &&
                  move_counters(self, no_blocks, 0)))
        Py_CLEAR(self);
    Py_DECREF(no_blocks);
    return (PyObject *)self;
}

static void counters_free(Counters *self)
{
    free_table(&self->scope.table);
    free_table(&self->table);
    free(self->counts);
    free(self->blocks);
    Py_XDECREF(self->placed);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"place", (PyCFunction)counters_place, METH_VARARGS, NULL},
    {"add", (PyCFunction)counters_add, METH_O, NULL},
    {"add_leaves", (PyCFunction)counters_add_leaves, METH_O, NULL},
    {"take", (PyCFunction)counters_take, METH_O, NULL},
    {"table", (PyCFunction)counters_table, METH_NOARGS, NULL},
    {"select", (PyCFunction)counters_select, METH_VARARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, counters_new}, {Py_tp_dealloc, counters_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.counters._tally.Counters", sizeof(Counters), 0, Py_TPFLAGS_DEFAULT,
                           slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.counters._tally"};

PyMODINIT_FUNC PyInit__tally(void) { return module_with_class(&module, &spec); }
