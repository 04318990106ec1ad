/* Python's handles on the banks and rings of live capture. _tap.pyi says what each call does. */
#include "binding.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "live/banks.h"
#include "live/index.h"

enum { CONTROL, DETECTORS, NETWORKS, CLASSIFIER, PLANS, LANES, OUTCOME_COUNTS, BUFFERS };

typedef struct {
    PyObject_HEAD
    struct banks banks;
    Py_buffer buffers[BUFFERS];
} NativeBanks;

/* Makes `region` stand for `array`, which `held` keeps alive. */
static bool hold(Py_buffer *held, struct region *region, PyObject *array, size_t item_size)
{
    Py_ssize_t count = borrow_array(array, held, item_size, PyBUF_WRITABLE);
    if (count < 0)
        return false;
    *region = (struct region){held->buf, count};
    return true;
}

static bool hold_all(NativeBanks *self, PyObject *const *arrays)
{
    struct memory *memory = &self->banks.memory;
    struct region control, classifier;
    const struct {
        struct region *region;
        size_t item_size;
    } wanted[BUFFERS] = {
        [CONTROL] = {&control, sizeof(struct control)},
        [DETECTORS] = {&memory->detectors, sizeof(struct detector)},
        [NETWORKS] = {&memory->networks, sizeof(struct segment)},
        [CLASSIFIER] = {&classifier, 1},
        [PLANS] = {&memory->plans, PLAN_BYTES(memory->room)},
        [LANES] = {&memory->lanes, LANE_BYTES(memory->room)},
        [OUTCOME_COUNTS] = {&memory->outcomes, sizeof(struct count)},
    };
    for (int i = 0; i < BUFFERS; i++)
        if (!hold(&self->buffers[i], wanted[i].region, arrays[i], wanted[i].item_size))
            return false;
    memory->control = self->banks.control = ITEM(struct control, control, 0);
    memory->classifier = classifier.items;
    if (classifier.count > sizeof(struct classifier))
        memory->pages = (classifier.count - sizeof(struct classifier)) / sizeof(page);
    if (!memory->control || !memory->outcome_stride)
        PyErr_SetString(PyExc_ValueError, "the control block or the lanes are empty");
    return !PyErr_Occurred();
}

static PyObject *banks_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    PyObject *each[BUFFERS];
    unsigned room, outcome_stride;
    int decap;
    if (!PyArg_ParseTuple(args, "(OOOOOOO)IIp", &each[0], &each[1], &each[2], &each[3], &each[4],
                          &each[5], &each[6], &room, &outcome_stride, &decap))
        return NULL;
    NativeBanks *self = (NativeBanks *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->banks = (struct banks){.memory = {.room = room, .outcome_stride = outcome_stride},
                                 .decap = decap};
    if (!hold_all(self, each))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void banks_free(NativeBanks *self)
{
    for (int i = 0; i < BUFFERS; i++)
        PyBuffer_Release(&self->buffers[i]);
    free_instance((PyObject *)self);
}

static PyObject *banks_flip(NativeBanks *self, PyObject *unused)
{
    int64_t earliest, latest;
    flip(&self->banks, &earliest, &latest);
    return Py_BuildValue("LLL", earliest, latest, self->banks.control->epoch);
}

static PyObject *banks_schedule(NativeBanks *self, PyObject *argument)
{
    long long time = PyLong_AsLongLong(argument);
    if (time == -1 && PyErr_Occurred())
        return NULL;
    schedule_flip(&self->banks, time);
    Py_RETURN_NONE;
}

static PyObject *banks_gather(NativeBanks *self, PyObject *sums)
{
    Py_buffer view;
    Py_ssize_t count = borrow_array(sums, &view, sizeof(struct count), PyBUF_WRITABLE);
    if (count < 0)
        return NULL;
    bool found = gather_outcomes(&self->banks, view.buf, count);
    PyBuffer_Release(&view);
    return PyBool_FromLong(found);
}

static PyObject *banks_write_table(NativeBanks *self, PyObject *args)
{
    unsigned position, ipv4;
    const char *segments;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "Iy#I", &position, &segments, &size, &ipv4))
        return NULL;
    const struct memory *memory = &self->banks.memory;
    struct plan *plan = entry_of(memory->plans, &position, PLAN_BYTES(memory->room));
    size_t count = size / sizeof(struct segment);
    if (!plan || !ipv4 || ipv4 >= count || count > memory->room)
        return PyErr_Format(PyExc_ValueError, "the table does not fit the plan");
    return write_table(plan, segments, count, ipv4) ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *banks_count(NativeBanks *self, PyObject *args)
{
    const char *data;
    Py_ssize_t length;
    unsigned hardware, interface;
    long long time;
    if (!PyArg_ParseTuple(args, "y#ILI", &data, &length, &hardware, &time, &interface))
        return NULL;
    struct stamped frame = {{(const uint8_t *)data, length}, time};
    struct arrival arrival = {hardware_layer(hardware), length, 0, 0, interface};
    count_frame(&self->banks, 0, current_generation(&self->banks), &frame, &arrival);
    Py_RETURN_NONE;
}

static PyObject *module_hardware_layer(PyObject *module, PyObject *hardware)
{
    uint32_t layer = hardware_layer(PyLong_AsUnsignedLongMask(hardware));
    return PyErr_Occurred() ? NULL : PyLong_FromLong(layer);
}

static PyObject *module_gates_passed(PyObject *module, PyObject *gates)
{
    Py_buffer view;
    Py_ssize_t count = borrow_array(gates, &view, sizeof(struct gate), PyBUF_SIMPLE);
    if (count < 0)
        return NULL;
    bool passed = all_gates_passed(view.buf, count);
    PyBuffer_Release(&view);
    return PyBool_FromLong(passed);
}

static PyMethodDef banks_methods[] = {
    {"flip", (PyCFunction)banks_flip, METH_NOARGS, NULL},
    {"schedule", (PyCFunction)banks_schedule, METH_O, NULL},
    {"gather", (PyCFunction)banks_gather, METH_O, NULL},
    {"write_table", (PyCFunction)banks_write_table, METH_VARARGS, NULL},
    {"count", (PyCFunction)banks_count, METH_VARARGS, NULL},
    {0},
};
static PyType_Slot banks_slots[] = {
    {Py_tp_new, banks_new}, {Py_tp_dealloc, banks_free}, {Py_tp_methods, banks_methods}, {0}};
static PyType_Spec banks_spec = {"hhhd.native.live._tap.NativeBanks", sizeof(NativeBanks), 0,
                                 Py_TPFLAGS_DEFAULT, banks_slots};

#ifdef __linux__
#include <sys/syscall.h>

#include "live/ring.h"

#define LAST_BLOCK_WAIT 100 /* milliseconds */

typedef struct {
    PyObject_HEAD
    struct ring ring;
    pthread_mutex_t lock; /* held while a block is counted */
    NativeBanks *owner;
    Py_buffer memory;
} Ring;

static PyObject *ring_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    PyObject *owner, *memory;
    unsigned block_size, lane, interface;
    if (!PyArg_ParseTuple(args, "OOIII", &owner, &memory, &block_size, &lane, &interface))
        return NULL;
    if (PyType_GetSlot(Py_TYPE(owner), Py_tp_new) != banks_new || block_size % 8 ||
        block_size < sizeof(struct tpacket_block_desc))
        return PyErr_Format(PyExc_ValueError, "expected banks, and blocks that hold a header");
    Ring *self = (Ring *)PyType_GenericAlloc(type, 0);
    struct region blocks;
    if (self && hold(&self->memory, &blocks, memory, block_size)) {
        self->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
        self->owner = (NativeBanks *)Py_NewRef(owner);
        self->ring = (struct ring){blocks.items, block_size, blocks.count, 0, lane, interface,
                                   current_generation(&self->owner->banks), 0};
        if (blocks.count)
            return (PyObject *)self;
        PyErr_SetString(PyExc_ValueError, "the ring is empty");
    }
    Py_XDECREF((PyObject *)self);
    return NULL;
}

static void ring_free(Ring *self)
{
    PyBuffer_Release(&self->memory);
    Py_XDECREF((PyObject *)self->owner);
    free_instance((PyObject *)self);
}

/* The lock must be held. An empty ring has nothing left from before any flip so far. */
static void settle_if_drained(Ring *self)
{
    uint64_t generation = current_generation(&self->owner->banks);
    if (is_drained(&self->ring))
        catch_up(&self->ring, generation);
}

static void count_ready_blocks(Ring *self)
{
    for (bool more = true; more;) {
        pthread_mutex_lock(&self->lock);
        more = count_block(&self->ring, &self->owner->banks);
        settle_if_drained(self);
        pthread_mutex_unlock(&self->lock);
    }
}

static PyObject *ring_follow(Ring *self, PyObject *args)
{
    struct pollfd tap = {.events = POLLIN}, stop = {.events = POLLIN};
    if (!PyArg_ParseTuple(args, "ii", &tap.fd, &stop.fd))
        return NULL;
    struct pollfd both[] = {tap, stop};
    PyThreadState *thread = PyEval_SaveThread();
    while (!both[1].revents) {
        poll(both, 2, -1);
        /* A link that goes down leaves an error on the socket, and poll() reports it until it is
         * read. The socket itself resumes when the link does. */
        int error;
        if (both[0].revents & POLLERR)
            getsockopt(tap.fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
        count_ready_blocks(self);
    }
    for (int waited = 0; waited < LAST_BLOCK_WAIT && !is_drained(&self->ring); waited++) {
        poll(NULL, 0, 1);
        count_ready_blocks(self);
    }
    PyEval_RestoreThread(thread);
    Py_RETURN_NONE;
}

static PyObject *ring_settled(Ring *self, PyObject *unused)
{
    if (!pthread_mutex_trylock(&self->lock)) {
        settle_if_drained(self);
        pthread_mutex_unlock(&self->lock);
    }
    uint64_t reached = __atomic_load_n(&self->ring.generation, __ATOMIC_ACQUIRE);
    return PyBool_FromLong(reached == current_generation(&self->owner->banks));
}

static PyObject *module_bpf(PyObject *module, PyObject *args)
{
    int command;
    const char *attributes;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "iy#", &command, &attributes, &size))
        return NULL;
    PyThreadState *thread = PyEval_SaveThread();
    long result = syscall(SYS_bpf, command, attributes, size);
    PyEval_RestoreThread(thread); /* which keeps errno */
    return result < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(result);
}

static PyMethodDef ring_methods[] = {
    {"follow", (PyCFunction)ring_follow, METH_VARARGS, NULL},
    {"settled", (PyCFunction)ring_settled, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot ring_slots[] = {
    {Py_tp_new, ring_new}, {Py_tp_dealloc, ring_free}, {Py_tp_methods, ring_methods}, {0}};
static PyType_Spec ring_spec = {"hhhd.native.live._tap.Ring", sizeof(Ring), 0, Py_TPFLAGS_DEFAULT,
                                ring_slots};
#endif

static PyMethodDef functions[] = {
    {"hardware_layer", module_hardware_layer, METH_O, NULL},
    {"gates_passed", module_gates_passed, METH_O, NULL},
#ifdef __linux__
    {"bpf", module_bpf, METH_VARARGS, NULL},
#endif
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.live._tap",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__tap(void)
{
    PyObject *module = module_with_class(&definition, &banks_spec);
#ifdef __linux__
    module = with_class(module, &ring_spec);
#endif
    return module;
}
