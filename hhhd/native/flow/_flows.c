/* Flow export for Python: a Backlog of records, and a Decoder for each exporter that feeds it. */
#include "binding.h"
#include "flow/decode.h"

typedef struct {
    PyObject_HEAD
    struct shared *shared; /* It comes from calloc, so unused pages cost nothing. */
} Backlog;

typedef struct {
    PyObject_HEAD
    PyObject *backlog;
    struct exporter exporter;
} Decoder;

static PyObject *backlog_type;

#define SHARED (((Backlog *)self)->shared)
#define BACKLOG (&SHARED->backlog)
#define EXPORTER (&((Decoder *)self)->exporter)

static bool read_time(PyObject *number, int64_t *time)
{
    *time = most(least(PyLong_AsLongLong(number), AFTER_ALL), BEFORE_ALL);
    return !PyErr_Occurred();
}

static PyObject *backlog_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    int capacity, decap;
    if (!PyArg_ParseTuple(arguments, "ip", &capacity, &decap))
        return NULL;
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !((SHARED = calloc(1, sizeof *SHARED)) &&
                  open_shared(SHARED, most(capacity, 0), decap))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return self;
}

static void backlog_free(PyObject *self)
{
    if (SHARED)
        close_backlog(BACKLOG);
    free(SHARED);
    free_instance(self);
}

static PyObject *backlog_release(PyObject *self, PyObject *arguments)
{
    PyObject *until_object, *records_object, *ports_object, *headers_object;
    Py_buffer records = {0}, ports = {0}, headers = {0};
    int64_t until;
    if (!PyArg_ParseTuple(arguments, "OOOO", &until_object, &records_object, &ports_object,
                          &headers_object) ||
        !read_time(until_object, &until))
        return NULL;
    Py_ssize_t room = borrow_array(records_object, &records, sizeof(struct record), PyBUF_WRITABLE);
    if (room >= 0)
        room = least(room, borrow_array(ports_object, &ports, sizeof(uint64_t), PyBUF_WRITABLE));
    if (room >= 0 && headers_object != Py_None)
        room = least(room, borrow_array(headers_object, &headers, HEADER_BYTES, PyBUF_WRITABLE));
    struct pieces pieces = {records.buf, headers.buf, 0, most(room, 0), ports.buf};
    release(BACKLOG, until, &pieces);
    PyBuffer_Release(&records);
    PyBuffer_Release(&ports);
    PyBuffer_Release(&headers);
    return room < 0 ? NULL : PyLong_FromSize_t(pieces.count);
}

static PyObject *backlog_close_before(PyObject *self, PyObject *time)
{
    return read_time(time, &BACKLOG->closed) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *backlog_bundle(PyObject *self, PyObject *arguments)
{
    double per_packet, per_byte;
    if (!PyArg_ParseTuple(arguments, "dd", &per_packet, &per_byte))
        return NULL;
    BACKLOG->per_packet = fmin(fmax(per_packet, 0), 1);
    BACKLOG->per_byte = fmin(fmax(per_byte, 0), 1);
    Py_RETURN_NONE;
}

static PyObject *backlog_shift_late_records(PyObject *self, PyObject *arguments)
{
    int sources, destinations;
    double per_packet, per_byte;
    if (!PyArg_ParseTuple(arguments, "ppdd", &sources, &destinations, &per_packet, &per_byte))
        return NULL;
    struct shifter *shifter = &SHARED->shifter;
    shifter->is_on = true;
    shifter->watches[0] = sources;
    shifter->watches[1] = destinations;
    shifter->per_packet = fmin(fmax(per_packet, 0), 1);
    shifter->per_byte = fmin(fmax(per_byte, 0), 1);
    Py_RETURN_NONE;
}

static PyObject *backlog_clip(PyObject *self, PyObject *arguments)
{
    PyObject *longest, *origin;
    bool is_read = PyArg_ParseTuple(arguments, "OO", &longest, &origin) &&
                   read_time(longest, &BACKLOG->longest) && read_time(origin, &BACKLOG->origin);
    return is_read ? Py_NewRef(Py_None) : NULL;
}

static PyObject *backlog_take_intake(PyObject *self, PyObject *unused)
{
    struct intake intake = BACKLOG->intake;
    BACKLOG->intake = (struct intake){0};
    return Py_BuildValue("dddd", intake.packets, intake.bytes, intake.weighted_packets,
                         intake.weighted_bytes);
}

static PyObject *backlog_earliest(PyObject *self, PyObject *unused)
{
    return PyLong_FromLongLong(earliest(BACKLOG));
}

static PyObject *backlog_time_of_quota(PyObject *self, PyObject *arguments)
{
    double quota;
    long long until;
    if (!PyArg_ParseTuple(arguments, "dL", &quota, &until))
        return NULL;
    return PyLong_FromLongLong(time_of_quota(BACKLOG, quota, until));
}

static PyObject *backlog_extent(PyObject *self, PyObject *unused)
{
    return Py_BuildValue("LL", BACKLOG->oldest, BACKLOG->latest);
}

static Py_ssize_t backlog_length(PyObject *self) { return BACKLOG->count; }

static bool copy_interfaces(struct interfaces *to, const char *sorted, Py_ssize_t size)
{
    to->count = size / sizeof *to->sorted;
    return (to->sorted = malloc(size + 1)) && memcpy(to->sorted, sorted, size);
}

static PyObject *decoder_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    PyObject *backlog;
    const char *inputs, *outputs;
    Py_ssize_t input_bytes, output_bytes;
    double override, fallback;
    int skip_ingress, skip_egress, src_after_nat, dst_after_nat, out_counters;
    if (!PyArg_ParseTuple(arguments, "O!ddy#y#ppppi", backlog_type, &backlog, &override, &fallback,
                          &inputs, &input_bytes, &outputs, &output_bytes, &skip_ingress,
                          &skip_egress, &src_after_nat, &dst_after_nat, &out_counters))
        return NULL;
    if (!is_rate(fallback) || (override && !is_rate(override)))
        return PyErr_Format(PyExc_ValueError, "a sampling rate is from 1 to 2**32 - 1");
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    ((Decoder *)self)->backlog = Py_NewRef(backlog);
    struct policy *policy = &EXPORTER->policy;
    *policy = (struct policy){override, fallback, {0}, {0}, skip_ingress, skip_egress,
                              {src_after_nat, dst_after_nat}, out_counters};
    open_exporter(EXPORTER, ((Backlog *)backlog)->shared);
    if (copy_interfaces(&policy->inputs, inputs, input_bytes) &&
        copy_interfaces(&policy->outputs, outputs, output_bytes))
        return self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void decoder_free(PyObject *self)
{
    close_exporter(EXPORTER);
    free(EXPORTER->policy.inputs.sorted);
    free(EXPORTER->policy.outputs.sorted);
    Py_DECREF(((Decoder *)self)->backlog);
    free_instance(self);
}

static struct span span_of(const char *bytes, Py_ssize_t size)
{
    return (struct span){(const uint8_t *)bytes, least(size, MAX_DATAGRAM_BYTES + 1), false};
}

static PyObject *decoder_decode(PyObject *self, PyObject *arguments)
{
    const char *datagram;
    Py_ssize_t size;
    unsigned short port;
    long long arrival;
    if (!PyArg_ParseTuple(arguments, "Hy#L", &port, &datagram, &size, &arrival))
        return NULL;
    decode(EXPORTER, port, span_of(datagram, size), arrival);
    return PyLong_FromLong(EXPORTER->shared->backlog.count);
}

static PyObject *decoder_review(PyObject *self, PyObject *now_object)
{
    struct exporter *exporter = EXPORTER;
    int64_t now, *ages = exporter->longest_ages, *shifts = exporter->shifts;
    if (!read_time(now_object, &now))
        return NULL;
    adopt_orphans_in_time(exporter, bounded_arrival(now));
    abandon_orphans(exporter, now);
    PyObject *review = Py_BuildValue(
        "LLL(LL)(LL)KN", exporter->heard, exporter->longest_pause, exporter->longest_break, ages[0],
        ages[1], shifts[0], shifts[1], exporter->totals.records,
        PyBool_FromLong(exporter->formats & ~(1 << SFLOW)));
    exporter->longest_pause = exporter->longest_break = ages[0] = ages[1] = 0;
    return review;
}

static PyObject *decoder_set_shifts(PyObject *self, PyObject *arguments)
{
    long long shifts[FLOW_KINDS];
    if (!PyArg_ParseTuple(arguments, "LL", &shifts[0], &shifts[1]))
        return NULL;
    for (int kind = 0; kind < FLOW_KINDS; kind++)
        EXPORTER->shifts[kind] = most(least(shifts[kind], MAX_LEARNT_DELAY), 0);
    Py_RETURN_NONE;
}

static PyObject *decoder_totals(PyObject *self, PyObject *unused)
{
    const struct exporter *exporter = EXPORTER;
    return Py_BuildValue("y#IIIdi", &exporter->totals, (Py_ssize_t)sizeof exporter->totals,
                         exporter->formats, exporter->quirks, exporter->templates.count,
                         exporter->rate.value, exporter->rate.origin);
}

static PyObject *decoder_number(PyObject *self, PyObject *unused)
{
    return PyLong_FromLong((uint16_t)EXPORTER->serial);
}

static PyObject *decoder_revision(PyObject *self, PyObject *unused)
{
    return PyLong_FromUnsignedLongLong(EXPORTER->revision);
}

static PyObject *template_row(struct key key, const void *value)
{
    const struct template *template = value;
    return Py_BuildValue("iiIiy#", (int)(key.high >> SESSION_SHIFT), (uint8_t)(key.high >> 32),
                         (uint32_t)key.high, template->is_options,
                         template->wire.at, (Py_ssize_t)template->wire.left);
}

static PyObject *rate_row(struct key key, const void *value)
{
    return Py_BuildValue("KKd", key.high, key.low, *(const double *)value);
}

static PyObject *rows_of(const struct map *map, PyObject *(*row_of)(struct key, const void *))
{
    PyObject *rows = PyList_New(map->count);
    for (uint32_t i = 0; rows && i < map->count; i++) {
        PyObject *row = row_of(map->entries[i].key, map->entries[i].value);
        if (!row || PyList_SetItem(rows, i, row) < 0)
            Py_CLEAR(rows);
    }
    return rows;
}

static PyObject *decoder_templates(PyObject *self, PyObject *unused)
{
    return rows_of(&EXPORTER->templates, template_row);
}

static PyObject *decoder_rates(PyObject *self, PyObject *unused)
{
    return rows_of(&EXPORTER->samplers, rate_row);
}

static PyObject *decoder_sessions(PyObject *self, PyObject *unused)
{
    const struct sessions *sessions = &EXPORTER->sessions;
    PyObject *rows = PyList_New(sessions->count);
    for (uint32_t i = 0; rows && i < sessions->count; i++) {
        PyObject *row = Py_BuildValue("II", sessions->of[i].port, sessions->of[i].peers);
        if (!row || PyList_SetItem(rows, i, row) < 0)
            Py_CLEAR(rows);
    }
    return rows;
}

static PyObject *decoder_add_session(PyObject *self, PyObject *arguments)
{
    struct sessions *sessions = &EXPORTER->sessions;
    unsigned port, peers;
    if (!PyArg_ParseTuple(arguments, "II", &port, &peers))
        return NULL;
    if (sessions->count == MAX_SESSIONS)
        return PyErr_Format(PyExc_ValueError, "there are too many sessions");
    sessions->of[sessions->count++] = (struct session){.port = port, .peers = peers};
    Py_RETURN_NONE;
}

static PyObject *decoder_add_template(PyObject *self, PyObject *arguments)
{
    unsigned session, format, domain;
    int is_options;
    const char *wire;
    Py_ssize_t size;
    long long now;
    if (!PyArg_ParseTuple(arguments, "IIIpy#L", &session, &format, &domain, &is_options, &wire,
                          &size, &now))
        return NULL;
    if (format != NETFLOW9 && format != IPFIX)
        return PyErr_Format(PyExc_ValueError, "format %u has no templates", format);
    if (session >= EXPORTER->sessions.count)
        return PyErr_Format(PyExc_ValueError, "there is no session %u", session);
    read_templates(EXPORTER, session, format, domain, is_options, span_of(wire, size),
                   bounded_arrival(now));
    Py_RETURN_NONE;
}

static PyObject *decoder_add_rate(PyObject *self, PyObject *arguments)
{
    unsigned long long high, low;
    double rate;
    long long now;
    if (!PyArg_ParseTuple(arguments, "KKdL", &high, &low, &rate, &now))
        return NULL;
    if (!is_rate(rate))
        return PyErr_Format(PyExc_ValueError, "a sampling rate is out of range");
    store_rate(EXPORTER, (struct key){high, low}, rate, bounded_arrival(now));
    Py_RETURN_NONE;
}

static PyObject *is_flow_export(PyObject *module, PyObject *datagram)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(datagram, &bytes, &size) < 0)
        return NULL;
    return PyBool_FromLong(format_of(span_of(bytes, size)) != FORMATS);
}

static PyMethodDef backlog_methods[] = {
    {"release", backlog_release, METH_VARARGS, NULL},
    {"close_before", backlog_close_before, METH_O, NULL},
    {"bundle", backlog_bundle, METH_VARARGS, NULL},
    {"shift_late_records", backlog_shift_late_records, METH_VARARGS, NULL},
    {"clip", backlog_clip, METH_VARARGS, NULL},
    {"take_intake", backlog_take_intake, METH_NOARGS, NULL},
    {"earliest", backlog_earliest, METH_NOARGS, NULL},
    {"time_of_quota", backlog_time_of_quota, METH_VARARGS, NULL},
    {"extent", backlog_extent, METH_NOARGS, NULL},
    {0},
};
static PyMethodDef decoder_methods[] = {
    {"decode", decoder_decode, METH_VARARGS, NULL},
    {"review", decoder_review, METH_O, NULL},
    {"set_shifts", decoder_set_shifts, METH_VARARGS, NULL},
    {"totals", decoder_totals, METH_NOARGS, NULL},
    {"number", decoder_number, METH_NOARGS, NULL},
    {"revision", decoder_revision, METH_NOARGS, NULL},
    {"sessions", decoder_sessions, METH_NOARGS, NULL},
    {"add_session", decoder_add_session, METH_VARARGS, NULL},
    {"templates", decoder_templates, METH_NOARGS, NULL},
    {"rates", decoder_rates, METH_NOARGS, NULL},
    {"add_template", decoder_add_template, METH_VARARGS, NULL},
    {"add_rate", decoder_add_rate, METH_VARARGS, NULL},
    {0},
};
static PyMethodDef functions[] = {{"is_flow_export", is_flow_export, METH_O, NULL}, {0}};

static PyType_Slot backlog_slots[] = {{Py_tp_new, backlog_new}, {Py_tp_dealloc, backlog_free},
                                      {Py_tp_methods, backlog_methods},
                                      {Py_sq_length, backlog_length}, {0}};
static PyType_Slot decoder_slots[] = {{Py_tp_new, decoder_new}, {Py_tp_dealloc, decoder_free},
                                      {Py_tp_methods, decoder_methods}, {0}};
static PyType_Spec backlog_spec = {"hhhd.native.flow._flows.Backlog", sizeof(Backlog), 0,
                                   Py_TPFLAGS_DEFAULT, backlog_slots};
static PyType_Spec decoder_spec = {"hhhd.native.flow._flows.Decoder", sizeof(Decoder), 0,
                                   Py_TPFLAGS_DEFAULT, decoder_slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.flow._flows",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__flows(void)
{
    PyObject *module = module_with_class(&definition, &decoder_spec);
    if (module && (!(backlog_type = PyType_FromSpec(&backlog_spec)) ||
                   PyModule_AddType(module, (PyTypeObject *)backlog_type) < 0 ||
                   PyModule_AddIntConstant(module, "MAX_LEARNT_DELAY_SECONDS",
                                           MAX_LEARNT_DELAY / SECOND) < 0 ||
                   PyModule_AddIntConstant(module, "PROMPT_DELAY_SECONDS",
                                           PROMPT_DELAY / SECOND) < 0))
        Py_CLEAR(module);
    return module;
}
