/* The Python object that holds one detector's search. */
#ifndef HHHD_SEARCH_HANDLE_H
#define HHHD_SEARCH_HANDLE_H

#include "binding.h"
#include "update.h"

enum { TOTALS, METERS, USAGE, SUM_TESTS, ARRAYS };

typedef struct {
    PyObject_HEAD
    struct search search;
    uint32_t cells, blocks, capacity;
    double lowest, rationed_until;
    Py_buffer arrays[ARRAYS];
    uint64_t *spare; /* two rows of cells for a sparse tick, zero between ticks like `touched` */
    bool *touched;
} Evidence;

static void *refuse(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

/* The sample has its times, its exposure and its grain. */
static void take_sample(Evidence *self, const uint64_t *cells, size_t size, bool is_lull)
{
    struct search *search = &self->search;
    struct sample *sample = &search->sample;
    if (!sample->usual)
        sample->usual = sample->exposure;
    sample->lull = is_lull ? larger(sample->exposure / sample->usual, 1) : 0;
    sample->clock += self->lowest * sample->exposure / step_of(sample, self->lowest);
    search->rationed = sample->clock < self->rationed_until;
    update(search, cells, size);
    if (!is_lull)
        sample->usual += (smaller(sample->exposure, 4 * sample->usual) - sample->usual) / 4;
}

#endif
