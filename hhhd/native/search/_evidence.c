/* Python's handle on the evidence of one detector. See _evidence.pyi. */
#include "handle.h"
#include "runs.h"

enum verdict { BELOW, ABOVE, UNDECIDED };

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

/* From the numbers of a block and of a node in it. */
static struct test *test_in(Evidence *self, PyObject *args)
{
    unsigned number, node;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "II", &number, &node) || !(block = block_with(self, number, node)))
        return NULL;
    return &block->subtree->nodes[node].test;
}

static bool copy_thresholds(struct lease *block, const char *table, Py_ssize_t size)
{
    size_t row = 2 * block->cells * sizeof(double);
    if ((size_t)size != 2 * row)
        return refuse("expected two thresholds for each node");
    memcpy(block->subtree->own, table, row);
    memcpy(block->subtree->lowest, table + row, row);
    block->lowest = block->subtree->lowest[1];
    return true;
}

static void forget_subtree(struct subtree *tree, uint32_t node)
{
    if (node >= 2 * MAX_CELLS || !tree->awake[node])
        return;
    tree->awake[node] = false;
    tree->nodes[node].demand.backlog = 0;
    forget(&tree->nodes[node].test);
    forget_subtree(tree, 2 * node);
    forget_subtree(tree, 2 * node + 1);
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
    struct subtree *tree = block->subtree;
    if (!tree && !(tree = calloc(1, sizeof *tree)))
        return PyErr_NoMemory();
    for (struct node *node = tree->nodes; node < tree->nodes + 2 * block->cells; node++) {
        node->test.doubt.value = 0;
        node->demand = (struct demand){0};
    }
    forget_subtree(tree, 1);
    double youth = search->sample.tuning.youth;
    *block = (struct lease){prefix, first, 1u << bits, bits, tree, .demand.backlog = youth,
                            .since = search->sample.clock, .awaited = true};
    if (!copy_thresholds(block, table, size))
        return NULL;
    for (int each = PACKETS; each <= BYTES; each++)
        memset(search->totals[each] + first, 0, block->cells * sizeof(uint64_t));
    search->usage[number][0] = youth;
    search->usage[number][1] = 0;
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
    double before[2 * MAX_CELLS];
    memcpy(before, block->subtree->own, sizeof before);
    if (!copy_thresholds(block, table, size))
        return NULL;
    /* Evidence against a far lower threshold is none against this one. */
    for (uint32_t node = 1; node < 2 * block->cells; node++)
        if (block->subtree->own[node] > self->search.sample.tuning.surge * before[node] &&
            block->subtree->awake[node])
            forget(&block->subtree->nodes[node].test);
    Py_RETURN_NONE;
}

static PyObject *evidence_pin(Evidence *self, PyObject *args)
{
    struct search *search = &self->search;
    unsigned number, first, cells;
    struct prefix prefix;
    double lowest;
    struct lease *pin;
    if (!PyArg_ParseTuple(args, "IO&IId", &number, convert_prefix, &prefix, &first, &cells,
                          &lowest) ||
        !(pin = lease_at(self, number, false)))
        return NULL;
    if ((uint64_t)first + cells > self->cells)
        return refuse("the pin does not fit");
    if (!pin->placed) {
        *pin = (struct lease){prefix, .since = search->sample.clock};
        memset(search->meters[number], 0, sizeof *search->meters);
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
        if (!lease->subtree)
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

static PyObject *evidence_forget_all(Evidence *self, PyObject *unused)
{
    for (uint32_t number = 0; number < self->blocks; number++)
        if (self->search.numbered[number].subtree)
            forget_subtree(self->search.numbered[number].subtree, 1);
    Py_RETURN_NONE;
}

static PyObject *list_of(const struct signal *signals, uint32_t count)
{
    PyObject *list = PyList_New(count);
    for (uint32_t i = 0; list && i < count; i++) {
        PyObject *item = Py_BuildValue("IIi", signals[i].lease, signals[i].node, signals[i].reason);
        if (!item || PyList_SetItem(list, i, item) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *evidence_signals(Evidence *self, PyObject *unused)
{
    const struct search *search = &self->search;
    if (!search->proof_count && !search->demand_count)
        Py_RETURN_NONE;
    return Py_BuildValue("NN", list_of(search->proofs, search->proof_count),
                         list_of(search->demands, search->demand_count));
}

static PyObject *evidence_update(Evidence *self, PyObject *args)
{
    struct sample *sample = &self->search.sample;
    PyObject *array;
    Py_buffer view;
    int is_lull;
    if (!PyArg_ParseTuple(args, "OLLddp", &array, &sample->start, &sample->end, &sample->exposure,
                          &sample->grain, &is_lull))
        return NULL;
    if (!(sample->exposure > 0 && sample->grain > 0))
        return refuse("the exposure and the grain must be positive");
    Py_ssize_t size = borrow_array(array, &view, 2 * sizeof(uint64_t), PyBUF_SIMPLE);
    if (size < 0)
        return NULL;
    self->search.touched = NULL;
    take_sample(self, view.buf, size, is_lull);
    PyBuffer_Release(&view);
    return evidence_signals(self, NULL);
}

/* A node's unclaimed traffic in the latest sample, in thresholds. */
static double load_of(const struct sample *sample, const struct subtree *tree, uint32_t node)
{
    struct fading count = tree->nodes[node].unclaimed;
    return count.at == sample->clock ? count.value / tree->lowest[node] / sample->exposure : 0;
}

/* Around a proved node, a half is above if it contends. Around any other, the heavier half is
 * above if its latest sample was. */
static PyObject *evidence_verdicts(Evidence *self, PyObject *args)
{
    const struct sample *sample = &self->search.sample;
    unsigned number, index;
    struct lease *block;
    if (!PyArg_ParseTuple(args, "II", &number, &index) ||
        !(block = block_with(self, number, index)))
        return NULL;
    const struct subtree *tree = block->subtree;
    const struct node *node = &tree->nodes[index];
    int own = node->test.running || load_of(sample, tree, index) > 1 ? UNDECIDED : BELOW;
    if (index >= block->cells)
        return Py_BuildValue("iii", node->test.proved ? ABOVE : own, UNDECIDED, UNDECIDED);
    if (node->test.proved)
        return Py_BuildValue("iii", ABOVE, contends(sample, tree, 2 * index),
                             contends(sample, tree, 2 * index + 1));
    double left = load_of(sample, tree, 2 * index), right = load_of(sample, tree, 2 * index + 1);
    return Py_BuildValue("iii", left + right > 1 ? UNDECIDED : own, left > 1 && left >= right,
                         right > 1 && right > left);
}

static PyObject *evidence_proof(Evidence *self, PyObject *args)
{
    const struct test *test = test_in(self, args);
    if (!test)
        return NULL;
    const struct window *proof = &test->proof;
    if (!test->proved)
        Py_RETURN_NONE;
    return Py_BuildValue("LLKKKKdLLL", proof->start, proof->end, proof->whole[PACKETS],
                         proof->whole[BYTES], proof->residual[PACKETS], proof->residual[BYTES],
                         proof->exposure, test->proof_begun, test->proved_at, test->last_heavy);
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
    PyObject *totals, *meters, *usage, *tests;
    const char *tuning;
    Py_ssize_t size;
    int by_bytes;
    uint32_t length;
    const double *tables;
    double odds[2];
    struct sample *sample = &search->sample;
    if (!PyArg_ParseTuple(args, "y#pd(dd)OOOO", &tuning, &size, &by_bytes, &self->lowest,
                          &odds[0], &odds[1], &totals, &meters, &usage, &tests) ||
        !(search->totals[0] = borrow(self, TOTALS, totals, 2 * sizeof(uint64_t), &self->cells)) ||
        !(search->meters = borrow(self, METERS, meters, sizeof *search->meters, &self->capacity)) ||
        !(search->usage = borrow(self, USAGE, usage, sizeof *search->usage, &self->blocks)) ||
        !(tables = borrow(self, SUM_TESTS, tests, 4 * sizeof(double), &length)))
        return false;
    if (size != sizeof sample->tuning || self->blocks > self->capacity)
        return refuse("the arguments do not fit each other");
    memcpy(&sample->tuning, tuning, size);
    for (int bet = 0; bet < BETS; bet++) {
        sample->purses[bet] = sample->tuning.purses[bet];
        sample->cushions[bet] = pow(sample->tuning.cushion_ratio, bet);
    }
    search->sample.measure = by_bytes ? BYTES : PACKETS;
    search->totals[1] = search->totals[0] + self->cells;
    for (int family = 0; family < 2; family++, tables += 2 * length)
        search->standards[family] =
            (struct standard){odds[family], {tables, tables + length, length}};
    search->numbered = calloc(self->capacity + 1, sizeof *search->numbered);
    search->leases.order = calloc(self->capacity + 1, sizeof *search->leases.order);
    self->spare = calloc(2 * self->cells + 1, sizeof *self->spare);
    self->touched = calloc(self->cells / GROUP + 1, sizeof *self->touched);
    return (search->numbered && search->leases.order && self->spare && self->touched) ||
           PyErr_NoMemory();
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
    for (uint32_t number = 0; self->search.numbered && number < self->blocks; number++)
        free(self->search.numbered[number].subtree);
    free(self->search.numbered);
    free(self->search.leases.order);
    free(self->spare);
    free(self->touched);
    for (int which = 0; which < ARRAYS; which++)
        PyBuffer_Release(&self->arrays[which]);
    free_instance((PyObject *)self);
}

#define METHOD(name, flags) {#name, (PyCFunction)evidence_##name, flags, NULL}
static PyMethodDef methods[] = {
    METHOD(place, METH_VARARGS),    METHOD(set_thresholds, METH_VARARGS),
    METHOD(pin, METH_VARARGS),      METHOD(release, METH_VARARGS),
    METHOD(forget, METH_VARARGS),   METHOD(forget_all, METH_NOARGS),
    METHOD(update, METH_VARARGS),   METHOD(verdicts, METH_VARARGS),
    METHOD(proof, METH_VARARGS),    METHOD(clock, METH_NOARGS),
    METHOD(ration, METH_O),         METHOD(wealth, METH_VARARGS),
    METHOD(signals, METH_NOARGS),   METHOD(run_on, METH_VARARGS | METH_CLASS),
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, evidence_new}, {Py_tp_dealloc, evidence_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.search._evidence.Evidence", sizeof(Evidence), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.search._evidence"};

PyMODINIT_FUNC PyInit__evidence(void) { return module_with_class(&module, &spec); }
