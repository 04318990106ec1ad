/* Takes the sparse ticks of a replay through several detectors, until one needs Python. */
#ifndef HHHD_SEARCH_RUNS_H
#define HHHD_SEARCH_RUNS_H

#include "handle.h"
#include "ticks.h"

/* One detector's part in a run of ticks. */
struct run {
    Evidence *evidence;
    const char *next, *end; /* the counted cells that are left */
    PyObject *exposures;
    long long due;
    double due_clock;
};

static bool parse_run(PyObject *type, PyObject *item, struct run *run)
{
    Py_ssize_t size;
    double grain;
    if (!PyTuple_Check(item))
        return refuse("a run is a tuple");
    if (!PyArg_ParseTuple(item, "O!y#O!dLd", type, &run->evidence, &run->next, &size, &PyList_Type,
                          &run->exposures, &grain, &run->due, &run->due_clock))
        return false;
    Evidence *self = run->evidence;
    run->end = run->next + size - size % sizeof(struct counted_cell);
    self->search.sample.grain = grain;
    return grain > 0 || refuse("the grain must be positive");
}

/* Writes the next tick into the spare cells, or wipes it from them. Gives where it ends. */
static const char *spread_tick(const struct run *run, bool wipe)
{
    Evidence *self = run->evidence;
    struct counted_cell counted;
    for (const char *at = run->next; at < run->end;) {
        memcpy(&counted, at, sizeof counted);
        at += sizeof counted;
        if (counted.cell >= self->cells)
            return at;
        self->spare[counted.cell] = wipe ? 0 : counted.packets;
        self->spare[self->cells + counted.cell] = wipe ? 0 : counted.bytes;
        self->touched[counted.cell / GROUP] = !wipe;
    }
    return run->end;
}

/* Gives whether Python must see this tick. */
static bool take_tick(struct run *run, int64_t start, int64_t end, double exposure)
{
    Evidence *self = run->evidence;
    struct search *search = &self->search;
    bool is_sample = exposure > 0;
    if (is_sample) {
        search->sample.start = start, search->sample.end = end, search->sample.exposure = exposure;
        search->touched = self->touched;
        spread_tick(run, false);
        take_sample(self, self->spare, self->cells, false);
    }
    run->next = spread_tick(run, true);
    return (is_sample && (search->proof_count || search->demand_count)) ||
           (end >= run->due && (!is_sample || search->sample.clock >= run->due_clock));
}

static PyObject *evidence_run_on(PyObject *type, PyObject *args)
{
    PyObject *items, *edges;
    if (!PyArg_ParseTuple(args, "O!O!", &PyTuple_Type, &items, &PyTuple_Type, &edges))
        return NULL;
    Py_ssize_t count = PyTuple_Size(items), taken = 0;
    struct run *runs = calloc(count + 1, sizeof *runs);
    bool ok = runs || PyErr_NoMemory(), stop = false;
    for (Py_ssize_t i = 0; ok && i < count; i++)
        ok = parse_run(type, PyTuple_GetItem(items, i), &runs[i]);
    for (; ok && !stop && taken + 1 < PyTuple_Size(edges); taken++) {
        int64_t start = PyLong_AsLongLong(PyTuple_GetItem(edges, taken));
        int64_t end = PyLong_AsLongLong(PyTuple_GetItem(edges, taken + 1));
        for (struct run *run = runs; ok && run < runs + count; run++) {
            PyObject *item = PyList_GetItem(run->exposures, taken);
            double exposure = item ? PyFloat_AsDouble(item) : 0;
            if ((ok = !PyErr_Occurred()))
                stop |= take_tick(run, start, end, exposure);
        }
    }
    free(runs);
    return ok ? PyLong_FromSsize_t(taken) : NULL;
}

#endif
