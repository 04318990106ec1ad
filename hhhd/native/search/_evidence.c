/* Python's handle on the evidence of one detector. See _evidence.pyi. */
#include "binding.h"
#include "subtree.h"
#include "tuning.h"
#include "update.h"

enum { TOTALS, METERS, USAGE, SUM_TESTS, ARRAYS };

typedef struct {
    PyObject_HEAD
    struct search search;
    struct subtree *subtrees; /* There is one for each block. */
    uint32_t cells, blocks, capacity;
    double lowest, rationed_until;
    Py_buffer arrays[ARRAYS];
} Evidence;

static void *refuse(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

static int convert_prefix(PyObject *tuple, struct prefix *prefix)
{
    if (!PyArg_Parse(tuple, "(iKKi)", &prefix->version, &prefix->high, &prefix->low,
                     &prefix->length))
        return 0;
    int width = prefix->version == 4 ? 32 : prefix->version == 6 ? 128 : -1;
    return (prefix->length >= 0 && prefix->length <= width) || refuse("not a prefix");
}

/* Blocks are numbered from zero, and pins after them. */
static struct lease *lease_at(Evidence *self, unsigned number, bool is_block)
{
    if (number >= self->capacity || (number < self->blocks) != is_block)
        return refuse("no such lease");
    return &self->search.numbered[number];
}

static struct lease *block_with(Evidence *self, unsigned number, unsigned node)
{
    struct lease *block = lease_at(self, number, true);
    if (block && !(block->placed && node >= 1 && node < 2 * block->cells))
        return refuse("no such node");
    return block;
}

/* The arguments are the numbers of a block and of a node in it. */
static struct test *test_in(Evidence *self, PyObject *args)
{
    unsigned number, node;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "II", &number, &node) || !(block = block_with(self, number, node)))
        return NULL;
    return &block->subtree->nodes[node].test;
}

static bool set_thresholds(Evidence *self, struct lease *block, const char *table, Py_ssize_t size)
{
    if ((size_t)size != 4 * block->cells * sizeof(double))
        return refuse("expected two thresholds for each node");
    copy_thresholds(&self->search.sample.tuning, block, table);
    return true;
}

static PyObject *evidence_place(Evidence *self, PyObject *args)
{
    struct search *search = &self->search;
    unsigned number, bits, first;
    struct prefix prefix;
    const char *table;
    Py_ssize_t size;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "IO&IIy#", &number, convert_prefix, &prefix, &bits, &first, &table,
                          &size) ||
        !(block = lease_at(self, number, true)))
        return NULL;
    if (block->placed || bits < 1 || bits > MAX_BITS || (int)bits > host_bits(&prefix) ||
        first + (1ull << bits) > self->cells)
        return refuse("the block does not fit");
    struct subtree *tree = &self->subtrees[number];
    clear_subtree(tree);
    double warm_up = search->sample.tuning.warm_up;
    *block = (struct lease){prefix, first, 1u << bits, bits, tree, .demand.backlog = warm_up,
                            .since = search->sample.clock, .is_new = true, .is_descending = true};
    if (!set_thresholds(self, block, table, size))
        return NULL;
    for (int each = PACKETS; each <= BYTES; each++)
        memset(search->totals[each] + first, 0, block->cells * sizeof(uint64_t));
    search->usage[number] = (struct usage){.busy = warm_up};
    insert(&search->leases, block);
    Py_RETURN_NONE;
}

static PyObject *evidence_set_thresholds(Evidence *self, PyObject *args)
{
    unsigned number;
    const char *table;
    Py_ssize_t size;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "Iy#", &number, &table, &size) ||
        !(block = block_with(self, number, 1)))
        return NULL;
    return set_thresholds(self, block, table, size) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *evidence_pin(Evidence *self, PyObject *args)
{
    struct search *search = &self->search;
    unsigned number, first, cells;
    struct prefix prefix;
    double lowest;
    int is_target;
    struct lease *pin;
    if (!PyArg_ParseTuple(args, "IO&IIdp", &number, convert_prefix, &prefix, &first, &cells,
                          &lowest, &is_target) ||
        !(pin = lease_at(self, number, false)))
        return NULL;
    if ((uint64_t)first + cells > self->cells)
        return refuse("the pin does not fit");
    if (!pin->placed) {
        *pin = (struct lease){prefix, .since = search->sample.clock, .is_target = is_target};
        memset(search->meters[number], 0, sizeof *search->meters);
        if (is_target)
            forget_around(&search->leases, &prefix);
        insert(&search->leases, pin);
    }
    pin->first = first, pin->cells = cells, pin->lowest = lowest;
    Py_RETURN_NONE;
}

static PyObject *evidence_release(Evidence *self, PyObject *args)
{
    unsigned number;
    struct lease *lease;
    if (!PyArg_ParseTuple(args, "I", &number) ||
        !(lease = lease_at(self, number, number < self->blocks)))
        return NULL;
    if (lease->placed) {
        withdraw(&self->search.leases, lease);
        if (lease->is_target)
            forget_around(&self->search.leases, &lease->prefix);
    }
    Py_RETURN_NONE;
}

static PyObject *evidence_forget(Evidence *self, PyObject *args)
{
    struct test *test = test_in(self, args);
    if (!test)
        return NULL;
    forget(test);
    Py_RETURN_NONE;
}

static PyObject *evidence_drop_proof(Evidence *self, PyObject *args)
{
    struct test *test = test_in(self, args);
    if (!test)
        return NULL;
    test->proved = false;
    Py_RETURN_NONE;
}

static PyObject *evidence_forget_all(Evidence *self, PyObject *unused)
{
    for (uint32_t number = 0; number < self->blocks; number++)
        if (self->search.numbered[number].subtree)
            forget_subtree(self->search.numbered[number].subtree, 1);
    Py_RETURN_NONE;
}

static PyObject *list_signals(const struct signals *signals)
{
    PyObject *list = PyList_New(signals->count);
    for (uint32_t i = 0; list && i < signals->count; i++) {
        PyObject *item = Py_BuildValue("II", signals->nodes[i].lease, signals->nodes[i].node);
        if (!item || PyList_SetItem(list, i, item) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *list_requests(const struct requests *requests)
{
    PyObject *list = PyList_New(requests->count);
    for (uint32_t i = 0; list && i < requests->count; i++) {
        const struct request *request = &requests->most_urgent[i];
        PyObject *item = Py_BuildValue("IIi", request->lease, request->node, request->urgency);
        if (!item || PyList_SetItem(list, i, item) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *evidence_update(Evidence *self, PyObject *args)
{
    struct search *search = &self->search;
    struct sample *sample = &search->sample;
    PyObject *array;
    Py_buffer view;
    int is_lull;
    if (!PyArg_ParseTuple(args, "OLLddp", &array, &sample->start, &sample->end, &sample->exposure,
                          &sample->packet_weight, &is_lull))
        return NULL;
    if (!(sample->exposure > 0 && sample->packet_weight > 0))
        return refuse("the exposure and the weight of a packet must be positive");
    Py_ssize_t size = borrow_array(array, &view, 2 * sizeof(uint64_t), PyBUF_SIMPLE);
    if (size < 0)
        return NULL;
    if (!sample->usual_exposure)
        sample->usual_exposure = sample->exposure;
    double usual = sample->usual_exposure;
    sample->lull = is_lull ? larger(sample->exposure / usual, 1) : 0;
    sample->clock += self->lowest * sample->exposure / step_of(sample, self->lowest);
    search->requests.rationed = sample->clock < self->rationed_until;
    update(search, view.buf, size);
    PyBuffer_Release(&view);
    /* One long interval may at most double the average. */
    double memory = sample->tuning.exposure_memory;
    if (!is_lull)
        sample->usual_exposure += (smaller(sample->exposure, memory * usual) - usual) / memory;
    if (!search->crossed.count && !search->carpets.count && !search->requests.count)
        Py_RETURN_NONE;
    return Py_BuildValue("NNN", list_signals(&search->crossed), list_signals(&search->carpets),
                         list_requests(&search->requests));
}

static PyObject *evidence_verdict(Evidence *self, PyObject *args)
{
    unsigned number, index;
    double alpha;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "IId", &number, &index, &alpha) ||
        !(block = block_with(self, number, index)))
        return NULL;
    const struct test *test = &block->subtree->nodes[index].test;
    int depth = 31 - __builtin_clz(index);
    if (test->proved && standard_of(&self->search, block, depth)->level <= alpha)
        return PyLong_FromLong(ABOVE);
    return PyLong_FromLong(test->running || test->proved ? UNDECIDED : BELOW);
}

static PyObject *evidence_half_verdict(Evidence *self, PyObject *args)
{
    unsigned number, half;
    double alpha, beta;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "IIdd", &number, &half, &alpha, &beta) ||
        !(block = block_with(self, number, half)))
        return NULL;
    if (!block->subtree->nodes[half / 2].test.proved)
        return PyLong_FromLong(UNDECIDED);
    return PyLong_FromLong(half_verdict(&self->search.sample, block->subtree, half, alpha, beta));
}

static PyObject *evidence_wait(Evidence *self, PyObject *args)
{
    unsigned number, index;
    double level;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "IId", &number, &index, &level) ||
        !(block = block_with(self, number, index)))
        return NULL;
    block->subtree->nodes[index].test.waiting_level = level;
    Py_RETURN_NONE;
}

static PyObject *evidence_proof(Evidence *self, PyObject *args)
{
    unsigned number, index;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "II", &number, &index) ||
        !(block = block_with(self, number, index)))
        return NULL;
    const struct test *test = &block->subtree->nodes[index].test;
    const struct window *proof = &test->proof;
    if (!test->proved)
        Py_RETURN_NONE;
    return Py_BuildValue("LLKKKKddLLd", proof->start, proof->end, proof->whole[PACKETS],
                         proof->whole[BYTES], proof->residual[PACKETS], proof->residual[BYTES],
                         proof->exposure, block->subtree->heads[index].own, test->last_heavy,
                         test->proof_begun, self->search.sample.clock - test->heavy_at);
}

static PyObject *evidence_wealth(Evidence *self, PyObject *args)
{
    const struct test *test = test_in(self, args);
    if (!test)
        return NULL;
    size_t size = test->running ? sizeof test->wealth : 0;
    return PyBytes_FromStringAndSize((const char *)test->wealth, size);
}

static PyObject *evidence_clock(Evidence *self, PyObject *unused)
{
    return PyFloat_FromDouble(self->search.sample.clock);
}

static PyObject *evidence_ration(Evidence *self, PyObject *until)
{
    self->rationed_until = PyFloat_AsDouble(until);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static void *borrow(Evidence *self, int which, PyObject *array, size_t item_size, uint32_t *count)
{
    Py_ssize_t items = borrow_array(array, &self->arrays[which], item_size, PyBUF_WRITABLE);
    if (items < 0)
        self->arrays[which].obj = NULL;
    *count = items;
    return items < 0 ? NULL : items > 1 << 24 ? refuse("too many items") : self->arrays[which].buf;
}

static bool set_up(Evidence *self, PyObject *args)
{
    struct search *search = &self->search;
    PyObject *tuning, *totals, *meters, *usage, *tests;
    int by_bytes;
    uint32_t length;
    const double *tables;
    double levels[4];
    if (!PyArg_ParseTuple(args, "Opdd(dddd)OOOO", &tuning, &by_bytes, &self->lowest,
                          &search->first_level, &levels[0], &levels[1], &levels[2], &levels[3],
                          &totals, &meters, &usage, &tests) ||
        !read_tuning(tuning, &search->sample.tuning) ||
        !(search->totals[0] = borrow(self, TOTALS, totals, 2 * sizeof(uint64_t), &self->cells)) ||
        !(search->meters = borrow(self, METERS, meters, sizeof *search->meters, &self->capacity)) ||
        !(search->usage = borrow(self, USAGE, usage, sizeof *search->usage, &self->blocks)) ||
        !(tables = borrow(self, SUM_TESTS, tests, 8 * sizeof(double), &length)))
        return false;
    if (self->blocks > self->capacity)
        return refuse("there are more blocks than leases");
    search->sample.measure = by_bytes ? BYTES : PACKETS;
    search->totals[1] = search->totals[0] + self->cells;
    for (int kind = 0; kind < 4; kind++, tables += 2 * length)
        search->standards[kind / 2][kind % 2] =
            (struct standard){levels[kind], {tables, tables + length, length}};
    search->numbered = calloc(self->capacity + 1, sizeof *search->numbered);
    search->leases.order = calloc(self->capacity + 1, sizeof *search->leases.order);
    self->subtrees = calloc(self->blocks + 1, sizeof *self->subtrees);
    return (search->numbered && search->leases.order && self->subtrees) || PyErr_NoMemory();
}

static PyObject *evidence_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    Evidence *self = (Evidence *)PyType_GenericAlloc(type, 0);
    if (self && !set_up(self, args))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void evidence_free(Evidence *self)
{
    free(self->subtrees);
    free(self->search.numbered);
    free(self->search.leases.order);
    for (int which = 0; which < ARRAYS; which++)
        PyBuffer_Release(&self->arrays[which]);
    free_instance((PyObject *)self);
}

#define METHOD(name, flags) {#name, (PyCFunction)evidence_##name, flags, NULL}
static PyMethodDef methods[] = {
    METHOD(place, METH_VARARGS),   METHOD(set_thresholds, METH_VARARGS),
    METHOD(pin, METH_VARARGS),     METHOD(release, METH_VARARGS),
    METHOD(update, METH_VARARGS),  METHOD(wait, METH_VARARGS),
    METHOD(verdict, METH_VARARGS), METHOD(half_verdict, METH_VARARGS),
    METHOD(proof, METH_VARARGS),   METHOD(drop_proof, METH_VARARGS),
    METHOD(forget, METH_VARARGS),  METHOD(forget_all, METH_NOARGS),
    METHOD(wealth, METH_VARARGS),  METHOD(clock, METH_NOARGS),
    METHOD(ration, METH_O),        {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, evidence_new}, {Py_tp_dealloc, evidence_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.search._evidence.Evidence", sizeof(Evidence), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.search._evidence"};

PyMODINIT_FUNC PyInit__evidence(void) { return module_with_class(&module, &spec); }
