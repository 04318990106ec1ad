/* Python's handle on one detector's counters. _tally.pyi says what each call does. */
#include "rows.h"

#include "counters/blocks.h"
#include "counters/count.h"
#include "counters/sparse.h"

/* Releasing the GIL costs as much as counting this many records. */
#define WORTH_RELEASING_GIL 2048

/* The last interval's cells are often still held while the next one's are taken. */
#define KEPT_ARRAYS 3

struct array {
    Py_buffer view;
    struct cells cells;
};

typedef struct {
    PyObject_HEAD
    struct scope scope;
    struct block *blocks; /* sorted */
    uint32_t block_count, size;
    PyObject *placed; /* the tuple behind `blocks`, which keeps their identities alive */
    struct sparse sparse;
    uint64_t unjudged;
    struct table table; /* this and `lane` are made when a placement first meets a busy interval */
    struct lane *lane;  /* it has a spare leaf, for the grand total */
    struct array arrays[KEPT_ARRAYS];
} NativeCounters;

static void drop_table(NativeCounters *self)
{
    free_table(&self->table);
    free(self->lane);
    self->table = (struct table){0};
    self->lane = NULL;
}

static bool make_table(NativeCounters *self)
{
    if (self->lane)
        return true;
    if (allocate_table(&self->table, 2 * self->block_count + 2)) {
        lay_out(&self->table, self->blocks, self->block_count);
        self->lane = calloc(1, LANE_BYTES(self->table.leaves + 1));
    }
    if (!self->lane)
        drop_table(self);
    return self->lane || PyErr_NoMemory();
}

/* If this fails, the counters stay where they were. */
static bool move_counters(NativeCounters *self, PyObject *tuple, int size)
{
    size_t count = PyTuple_Size(tuple);
    if (count > MAX_BLOCKS || size < 0) {
        PyErr_SetString(PyExc_ValueError, "too many blocks, or a negative size");
        return false;
    }
    struct block *blocks = malloc((count + 1) * sizeof *blocks);
    if (!blocks || !sort_blocks(self->blocks, self->block_count, tuple, count, blocks) ||
        !blocks_fit(blocks, count, size)) {
        free(blocks);
        return !PyErr_Occurred() && PyErr_NoMemory();
    }
    drop_table(self);
    free(self->blocks);
    PyObject *previous = self->placed;
    self->blocks = blocks;
    self->block_count = count;
    self->size = size;
    self->placed = Py_NewRef(tuple);
    Py_XDECREF(previous);
    return true;
}

static PyObject *counters_place(NativeCounters *self, PyObject *args)
{
    PyObject *tuple;
    int size;
    if (!PyArg_ParseTuple(args, "O!i", &PyTuple_Type, &tuple, &size) ||
        !move_counters(self, tuple, size))
        return NULL;
    Py_RETURN_NONE;
}

/* The rows that a detector counts under one prefix. */
struct selection {
    const struct scope *scope;
    struct address first, last;
    int version; /* or 0 for either */
    bool any_class;
};

/* A prefix of None selects every address. This sets an exception if it fails. */
static bool parse_selection(struct selection *selection, const struct scope *scope,
                            PyObject *prefix, bool any_class)
{
    PyObject *network;
    int length = 0;
    *selection = (struct selection){.scope = scope, .any_class = any_class};
    if (prefix != Py_None &&
        !(PyArg_Parse(prefix, "(iOi)", &selection->version, &network, &length) &&
          parse_prefix(selection->version, network, length, &selection->first)))
        return false;
    selection->last = last_address(selection->first, length);
    return true;
}

INLINE bool is_selected(const struct selection *selection, const struct batch *batch, size_t row)
{
    const struct scope *scope = selection->scope;
    struct address address = counted_address(scope, batch, row);
    bool is_outside = (selection->version && batch->versions[row] != selection->version) |
                      is_before(address, selection->first) | is_before(selection->last, address);
    return !is_outside && (selection->any_class || is_in_class(scope, batch, row, &(uint64_t){0})) &&
           is_in_networks(scope, batch, row);
}

static bool is_dense(const NativeCounters *self) { return self->lane && self->lane->is_used; }

/* Returns the first row whose address did not fit, or else the number of rows. */
static size_t add_sparsely(NativeCounters *self, const struct batch *batch)
{
    const struct scope *scope = &self->scope;
    size_t row = 0;
    for (; row < batch->count; row++) {
        if (!is_in_class(scope, batch, row, &self->unjudged) || !is_in_networks(scope, batch, row))
            continue;
        struct sparse_record record = {counted_address(scope, batch, row),
                                       {batch->packets[row], batch->bytes[row]},
                                       batch->versions[row] == 4 ? 4 : 6};
        if (!add_sparse(&self->sparse, record))
            break;
    }
    return row;
}

static PyObject *counters_add(NativeCounters *self, PyObject *rows)
{
    Py_buffer view;
    struct batch batch;
    if (!borrow_batch(rows, &view, &batch))
        return NULL;
    size_t done = !is_dense(self) && batch.count <= SPARSE_ROWS ? add_sparsely(self, &batch) : 0;
    if (done < batch.count && make_table(self)) {
        PyThreadState *thread = batch.count >= WORTH_RELEASING_GIL ? PyEval_SaveThread() : NULL;
        count_rows(&self->scope, &self->table, self->lane, &batch, done);
        if (thread)
            PyEval_RestoreThread(thread);
        self->unjudged += self->lane->unjudged;
        self->lane->unjudged = 0;
    }
    PyBuffer_Release(&view);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *counters_add_focused(NativeCounters *self, PyObject *args)
{
    PyObject *rows, *prefix;
    NativeCounters *detector;
    struct selection focus;
    Py_buffer view;
    struct batch batch;
    if (!PyArg_ParseTuple(args, "OO!O", &rows, Py_TYPE((PyObject *)self), &detector, &prefix) ||
        !parse_selection(&focus, &detector->scope, prefix, false) || !make_table(self) ||
        !borrow_batch(rows, &view, &batch))
        return NULL;
    for (size_t row = 0; row < batch.count; row++) {
        if (!is_selected(&focus, &batch, row))
            continue;
        struct address address = counted_address(&self->scope, &batch, row);
        uint32_t leaf = find_leaf(&self->table, batch.versions[row], address);
        add_to(&self->lane->leaves[leaf], &batch, row);
        self->lane->is_used = true;
    }
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

static void drain_lane(NativeCounters *self, struct lane *lane)
{
    self->unjudged += lane->unjudged;
    lane->unjudged = 0;
    if (!lane->is_used)
        return;
    for (size_t leaf = 0; leaf < self->table.leaves; leaf++) {
        self->lane->leaves[leaf].packets += lane->leaves[leaf].packets;
        self->lane->leaves[leaf].bytes += lane->leaves[leaf].bytes;
    }
    memset(lane, 0, LANE_BYTES(self->table.leaves));
    self->lane->is_used = true;
}

static PyObject *counters_drain(NativeCounters *self, PyObject *args)
{
    PyObject *memory;
    Py_buffer view;
    Py_ssize_t size, first, step;
    if (!PyArg_ParseTuple(args, "Onn", &memory, &first, &step) || !make_table(self) ||
        (size = borrow_array(memory, &view, 1, PyBUF_WRITABLE)) < 0)
        return NULL;
    Py_ssize_t lane_size = LANE_BYTES(self->table.leaves);
    bool fits = first >= 0 && first <= size - lane_size && step >= lane_size && step <= size &&
                (first | step) % 8 == 0;
    for (Py_ssize_t at = first; fits && at <= size - lane_size; at += step)
        drain_lane(self, (struct lane *)((char *)view.buf + at));
    PyBuffer_Release(&view);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "the lanes are too short");
}

static struct count sum_leaves(NativeCounters *self, struct cells *cells)
{
    struct count *leaves = self->lane->leaves, total = accumulate(leaves, self->table.leaves);
    for (uint32_t i = 0; i < self->block_count; i++)
        sum_block(&self->table, &self->blocks[i], leaves, cells->packets, cells->bytes);
    memset(self->lane, 0, LANE_BYTES(self->table.leaves + 1));
    cells->used = NOTED_CELLS + 1;
    return total;
}

/* Reuses an array that nobody else holds any more, since only its used cells need clearing. */
static struct array *blank_array(NativeCounters *self, PyObject *make_zeros)
{
    struct array *array = self->arrays;
    while (array < self->arrays + KEPT_ARRAYS - 1 && array->view.obj &&
           Py_REFCNT(array->view.obj) > 1)
        array++;
    if (array->view.obj && Py_REFCNT(array->view.obj) == 1 && array->cells.size == self->size) {
        clear_cells(&array->cells);
        return array;
    }
    PyBuffer_Release(&array->view);
    PyObject *zeros = PyObject_CallFunction(make_zeros, "I", self->size);
    Py_ssize_t count =
        zeros ? borrow_array(zeros, &array->view, sizeof(struct count), PyBUF_SIMPLE) : -1;
    Py_XDECREF(zeros);
    if (count != self->size) {
        PyBuffer_Release(&array->view);
        if (!PyErr_Occurred())
            PyErr_Format(PyExc_ValueError, "expected two rows of %u cells", self->size);
        return NULL;
    }
    array->cells.packets = array->view.buf;
    array->cells.bytes = array->cells.packets + count;
    array->cells.size = count;
    array->cells.used = 0;
    return array;
}

static PyObject *counters_take(NativeCounters *self, PyObject *make_zeros)
{
    if (!is_dense(self) && !self->sparse.count && !self->unjudged)
        Py_RETURN_NONE;
    struct array *array = blank_array(self, make_zeros);
    if (!array)
        return NULL;
    struct count many = is_dense(self) ? sum_leaves(self, &array->cells) : (struct count){0, 0};
    struct count few = sum_sparse(&self->sparse, self->blocks, self->block_count, &array->cells);
    uint64_t unjudged = self->unjudged;
    self->sparse.count = self->unjudged = 0;
    return Py_BuildValue("OKKK", array->view.obj, many.packets + few.packets,
                         many.bytes + few.bytes, unjudged);
}

static PyObject *counters_table(NativeCounters *self, PyObject *unused)
{
    if (!make_table(self))
        return NULL;
    Py_ssize_t size = self->table.count * sizeof(struct segment);
    return Py_BuildValue("y#II", self->table.segments, size, self->table.ipv4, self->table.leaves);
}

static PyObject *sampled_row(PyObject *key, const struct batch *batch, size_t row,
                             const uint8_t *header, Py_ssize_t captured)
{
    return Py_BuildValue("OLKy#KN", key, batch->times[row],
                         batch->bytes[row] / Py_MAX(batch->packets[row], 1), header, captured,
                         batch->packets[row], PyBool_FromLong(batch->synthetic[row]));
}

static PyObject *counters_sample(NativeCounters *self, PyObject *args)
{
    PyObject *rows, *key, *prefix;
    int any_class;
    Py_ssize_t limit;
    struct selection wanted;
    Py_buffer view;
    struct batch batch;
    if (!PyArg_ParseTuple(args, "OOOnp", &rows, &key, &prefix, &limit, &any_class) ||
        !parse_selection(&wanted, &self->scope, prefix, any_class) ||
        !borrow_batch(rows, &view, &batch))
        return NULL;
    PyObject *samples = PyList_New(0);
    struct excerpt excerpt = {0};
    bool has_headers = batch.headers || batch.file >= 0;
    for (size_t row = 0; samples && has_headers && row < batch.count && limit > 0; row++) {
        if (!is_selected(&wanted, &batch, row))
            continue;
        uint8_t header[HEADER_BYTES];
        size_t captured = get_header(&batch, row, &excerpt, header);
        if (!captured)
            continue;
        PyObject *sample = sampled_row(key, &batch, row, header, captured);
        if (!sample || PyList_Append(samples, sample) < 0)
            Py_CLEAR(samples);
        Py_XDECREF(sample);
        limit--;
    }
    PyBuffer_Release(&view);
    return samples;
}

static PyObject *counters_select(NativeCounters *self, PyObject *args)
{
    PyObject *rows, *prefix;
    struct selection wanted;
    Py_buffer view;
    struct batch batch;
    if (!PyArg_ParseTuple(args, "OO", &rows, &prefix) ||
        !parse_selection(&wanted, &self->scope, prefix, false) ||
        !borrow_batch(rows, &view, &batch))
        return NULL;
    PyObject *answers = PyBytes_FromStringAndSize(NULL, batch.count);
    char *each = answers ? PyBytes_AsString(answers) : NULL;
    for (size_t row = 0; each && row < batch.count; row++)
        each[row] = is_selected(&wanted, &batch, row);
    PyBuffer_Release(&view);
    return answers;
}

static PyObject *counters_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    int by_source;
    const char *segments, *classes;
    Py_ssize_t size, ipv4, classes_size;
    if (!PyArg_ParseTuple(args, "py#ny#", &by_source, &segments, &size, &ipv4, &classes,
                          &classes_size))
        return NULL;
    NativeCounters *self = (NativeCounters *)PyType_GenericAlloc(type, 0);
    if (self && !load_scope(&self->scope, by_source, segments, size, ipv4, classes, classes_size)) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return (PyObject *)self;
}

static void counters_free(NativeCounters *self)
{
    for (int i = 0; i < KEPT_ARRAYS; i++)
        PyBuffer_Release(&self->arrays[i].view);
    free_scope(&self->scope);
    drop_table(self);
    free(self->blocks);
    Py_XDECREF(self->placed);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"place", (PyCFunction)counters_place, METH_VARARGS, NULL},
    {"add", (PyCFunction)counters_add, METH_O, NULL},
    {"add_focused", (PyCFunction)counters_add_focused, METH_VARARGS, NULL},
    {"drain", (PyCFunction)counters_drain, METH_VARARGS, NULL},
    {"take", (PyCFunction)counters_take, METH_O, NULL},
    {"table", (PyCFunction)counters_table, METH_NOARGS, NULL},
    {"select", (PyCFunction)counters_select, METH_VARARGS, NULL},
    {"sample", (PyCFunction)counters_sample, METH_VARARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, counters_new}, {Py_tp_dealloc, counters_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.counters._tally.NativeCounters", sizeof(NativeCounters), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.counters._tally"};

PyMODINIT_FUNC PyInit__tally(void) { return module_with_class(&module, &spec); }
