/* Python's handle on one capture that is being read. See ingest/files/capture.py. */
#include "rows.h"

#include <errno.h>
#include <unistd.h>

#include "files/capture.h"

#define CACHE_LINE 64
#define READ_BYTES (128 * 1024) /* This much stays in the processor's cache until it is parsed. */

typedef struct {
    PyObject_HEAD
    int fd;          /* -1 when the bytes are fed */
    Py_buffer fed;   /* what is left of them starts at `fed_taken` */
    size_t fed_taken;
    uint8_t *buffer;
    size_t buffer_size;
    struct input input;
    uint64_t start;    /* where in the file the capture begins */
    uint64_t received; /* all bytes ever put in the buffer */
    int64_t latest;
    struct capture capture;
} Reader;

/* Moves the unparsed bytes so that they end on a cache line, where the kernel copies fastest, and
 * have room after them for one more read. Returns that place, or NULL. */
static uint8_t *make_room(Reader *self)
{
    size_t kept = self->input.end - self->input.next;
    uint8_t *outgrown = NULL;
    size_t needed = CACHE_LINE + kept + READ_BYTES + HEADER_BYTES;
    if (needed > self->buffer_size) {
        uint8_t *larger = malloc(2 * needed);
        if (!larger)
            return NULL;
        outgrown = self->buffer;
        self->buffer = larger;
        self->buffer_size = 2 * needed;
    } else if (self->input.next < self->buffer + CACHE_LINE) {
        /* A large block must not be moved for each small piece. */
        return (uint8_t *)self->input.end;
    }
    uint8_t *next = self->buffer + -((uintptr_t)self->buffer + kept) % CACHE_LINE;
    self->input = (struct input){memmove(next, self->input.next, kept), next + kept};
    free(outgrown);
    return next + kept;
}

/* Reads more bytes and returns how many, or -1 with errno set. */
static ssize_t refill(Reader *self)
{
    uint8_t *room = make_room(self);
    ssize_t count = -1;
    if (room && self->fd >= 0) {
        while ((count = read(self->fd, room, READ_BYTES)) < 0 && errno == EINTR)
            ;
    } else if (room && (count = Py_MIN(self->fed.len - self->fed_taken, READ_BYTES))) {
        memcpy(room, (uint8_t *)self->fed.buf + self->fed_taken, count);
        self->fed_taken += count;
    }
    self->input.end += Py_MAX(count, 0);
    self->received += Py_MAX(count, 0);
    return count;
}

static bool has_failed(Reader *self, enum outcome outcome, ssize_t count)
{
    if (outcome == REFUSED)
        PyErr_SetString(PyExc_ValueError, self->capture.framing.problem);
    else if (count < 0)
        PyErr_SetFromErrno(PyExc_OSError);
    return outcome == REFUSED || count < 0;
}

static PyObject *fill_rows(Reader *self, struct output *output)
{
    enum outcome outcome;
    ssize_t count = 0;
    Py_BEGIN_ALLOW_THREADS
    do {
        output->origin = self->start + self->received - (uintptr_t)self->input.end;
        outcome = read_records(&self->capture, &self->input, output);
    } while (outcome == NEED_MORE && (count = refill(self)) > 0);
    Py_END_ALLOW_THREADS
    self->latest = output->latest;
    if (has_failed(self, outcome, count))
        return NULL;
    return Py_BuildValue("nN", (Py_ssize_t)output->count, PyBool_FromLong(output->disordered));
}

static PyObject *reader_fill(Reader *self, PyObject *args)
{
    PyObject *rows;
    Py_buffer view;
    struct output output = {.latest = self->latest};
    Py_ssize_t start;
    if (!PyArg_ParseTuple(args, "On", &rows, &start) || !borrow_batch(rows, &view, &output.batch))
        return NULL;
    output.count = start;
    PyObject *result = output.count <= output.batch.count
                           ? fill_rows(self, &output)
                           : PyErr_Format(PyExc_ValueError, "there are not so many rows");
    PyBuffer_Release(&view);
    return result;
}

static PyObject *reader_next_udp(Reader *self, PyObject *unused)
{
    struct packet packet;
    struct ip_header ip;
    enum outcome outcome;
    ssize_t count = 0;
    do
        outcome = read_udp(&self->capture, &self->input, &packet, &ip);
    while (outcome == NEED_MORE && (count = refill(self)) > 0);
    if (has_failed(self, outcome, count))
        return NULL;
    if (outcome == NEED_MORE)
        Py_RETURN_NONE;
    struct transport udp = find_transport(&packet.frame, &ip);
    return Py_BuildValue("Ly#I", (long long)packet.time, packet.frame.data + ip.offset,
                         (Py_ssize_t)(packet.frame.length - ip.offset),
                         udp.protocol == PROTOCOL_UDP ? udp.offset - ip.offset : 0);
}

static PyObject *reader_feed(Reader *self, PyObject *chunk)
{
    PyBuffer_Release(&self->fed);
    self->fed.len = self->fed_taken = 0;
    return PyObject_GetBuffer(chunk, &self->fed, PyBUF_SIMPLE) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *reader_totals(Reader *self, PyObject *unused)
{
    const struct capture_totals *totals = &self->capture.totals;
    const uint64_t *skips = totals->verdicts, waiting = self->input.end - self->input.next;
    return Py_BuildValue("KKK(KKKKK)KIKK", totals->ipv4, totals->ipv6, totals->bytes,
                         skips[SKIP_NOT_IP], skips[SKIP_TRUNCATED], skips[SKIP_MALFORMED],
                         skips[SKIP_TOO_DEEP], totals->unknown_link, totals->offloaded,
                         self->capture.framing.foreign_sections, self->received - waiting, waiting);
}

static PyObject *reader_check_links(Reader *self, PyObject *unused)
{
    const struct framing *framing = &self->capture.framing;
    if (self->capture.totals.unknown_link && !framing->has_known_link)
        return PyErr_Format(PyExc_ValueError, "unknown link type %u", framing->last_link);
    Py_RETURN_NONE;
}

static PyObject *reader_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    int fd, decap, reads_fields;
    if (!PyArg_ParseTuple(args, "ipp", &fd, &decap, &reads_fields))
        return NULL;
    Reader *self = (Reader *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    if (!(self->buffer = malloc(1))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    self->fd = fd;
    self->start = lseek(fd, 0, SEEK_CUR);
    self->input = (struct input){self->buffer, self->buffer};
    self->latest = NO_TIME;
    self->capture.decap = decap;
    self->capture.reads_fields = reads_fields;
    return (PyObject *)self;
}

static void reader_free(Reader *self)
{
    PyBuffer_Release(&self->fed);
    free(self->buffer);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"check_links", (PyCFunction)reader_check_links, METH_NOARGS, NULL},
    {"feed", (PyCFunction)reader_feed, METH_O, NULL},
    {"fill", (PyCFunction)reader_fill, METH_VARARGS, NULL},
    {"next_udp", (PyCFunction)reader_next_udp, METH_NOARGS, NULL},
    {"totals", (PyCFunction)reader_totals, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, reader_new}, {Py_tp_dealloc, reader_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.files._capture.Reader", sizeof(Reader), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.files._capture"};

PyMODINIT_FUNC PyInit__capture(void) { return module_with_class(&module, &spec); }
