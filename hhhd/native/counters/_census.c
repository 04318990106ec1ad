/* A hash table with a row for every address seen. See census.py. */
#include "rows.h"

#include "counters/count.h"

#define FIRST_CAPACITY 1024
#define LOOKAHEAD 16 /* Rows are prefetched this many records ahead. */

/* An empty row has no packets. */
struct row {
    struct address address;
    struct count count;
};

struct rows {
    struct row *rows;
    size_t capacity, used; /* the capacity is a power of two */
};

typedef struct {
    PyObject_HEAD
    struct scope scope;
    struct rows families[2];
    size_t limit;
    uint64_t unjudged;
    uint64_t key; /* It is secret, so that no input can be made to collide. */
} Addresses;

INLINE uint64_t mixed(uint64_t bits)
{
    bits = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15u;
    return (bits ^ bits >> 29) * 0xbf58476d1ce4e5b9u;
}

INLINE size_t home_of(const struct rows *table, uint64_t key, struct address address)
{
    return mixed(mixed(address.high ^ key) ^ address.low) >> 32 & (table->capacity - 1);
}

INLINE struct row *row_of(const struct rows *table, uint64_t key, struct address address)
{
    for (size_t at = home_of(table, key, address);; at = (at + 1) & (table->capacity - 1)) {
        struct row *row = &table->rows[at];
        if ((row->address.high == address.high && row->address.low == address.low) ||
            !row->count.packets)
            return row;
    }
}

static bool grow(struct rows *table, uint64_t key)
{
    size_t capacity = table->capacity ? 2 * table->capacity : FIRST_CAPACITY;
    struct rows larger = {calloc(capacity, sizeof(struct row)), capacity, table->used};
    if (!larger.rows)
        return false;
    for (size_t i = 0; i < table->capacity; i++)
        if (table->rows[i].count.packets)
            *row_of(&larger, key, table->rows[i].address) = table->rows[i];
    free(table->rows);
    *table = larger;
    return true;
}

enum ending { ALL_ADDED, OVER_LIMIT, OUT_OF_MEMORY };

static enum ending add_records(Addresses *self, const struct batch *batch)
{
    const struct scope *scope = &self->scope;
    for (size_t i = 0; i < batch->count; i++) {
        size_t coming = Py_MIN(i + LOOKAHEAD, batch->count - 1);
        struct rows *table = &self->families[batch->versions[coming] != 4];
        __builtin_prefetch(
            &table->rows[home_of(table, self->key, counted_address(scope, batch, coming))]);

        if (!batch->packets[i] || !is_in_class(scope, batch, i, &self->unjudged) ||
            !is_in_networks(scope, batch, i))
            continue;
        struct address address = counted_address(scope, batch, i);
        table = &self->families[batch->versions[i] != 4];
        struct row *row = row_of(table, self->key, address);
        if (!row->count.packets) {
            if (self->families[0].used + self->families[1].used == self->limit)
                return OVER_LIMIT;
            if (table->used == table->capacity / 4 * 3 && !grow(table, self->key))
                return OUT_OF_MEMORY;
            row = row_of(table, self->key, address);
            row->address = address;
            table->used++;
        }
        add_to(&row->count, batch, i);
    }
    return ALL_ADDED;
}

static PyObject *addresses_add(Addresses *self, PyObject *rows)
{
    Py_buffer view;
    enum ending ending;
    struct batch batch;
    if (!borrow_batch(rows, &view, &batch))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    ending = add_records(self, &batch);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&view);
    return ending == OUT_OF_MEMORY ? PyErr_NoMemory() : PyBool_FromLong(ending == ALL_ADDED);
}

static PyObject *addresses_rows(Addresses *self, PyObject *version)
{
    const struct rows *table = &self->families[PyLong_AsLong(version) != 4];
    PyObject *packed =
        PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize(NULL, table->used * sizeof(struct row));
    char *next = packed ? PyBytes_AsString(packed) : NULL;
    for (size_t i = 0; next && i < table->capacity; i++)
        if (table->rows[i].count.packets)
            next = (char *)memcpy(next, &table->rows[i], sizeof(struct row)) + sizeof(struct row);
    return packed;
}

static PyObject *addresses_unjudged(Addresses *self, PyObject *unused)
{
    return PyLong_FromUnsignedLongLong(self->unjudged);
}

static PyObject *addresses_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    int by_source;
    const char *segments, *classes;
    Py_ssize_t size, ipv4, classes_size, limit;
    unsigned long long key;
    if (!PyArg_ParseTuple(args, "py#ny#nK", &by_source, &segments, &size, &ipv4, &classes,
                          &classes_size, &limit, &key))
        return NULL;
    Addresses *self = (Addresses *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->limit = limit;
    self->key = key;
    if (load_scope(&self->scope, by_source, segments, size, ipv4, classes, classes_size) &&
        grow(&self->families[0], key) && grow(&self->families[1], key))
        return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void addresses_free(Addresses *self)
{
    free_scope(&self->scope);
    free(self->families[0].rows);
    free(self->families[1].rows);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"add", (PyCFunction)addresses_add, METH_O, NULL},
    {"rows", (PyCFunction)addresses_rows, METH_O, NULL},
    {"unjudged", (PyCFunction)addresses_unjudged, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, addresses_new}, {Py_tp_dealloc, addresses_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.counters._census.Addresses", sizeof(Addresses), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.counters._census"};

PyMODINIT_FUNC PyInit__census(void) { return module_with_class(&module, &spec); }
