/* Empties UDP sockets on a thread that never needs the GIL.
 *
 * Routers send in bursts, and without privileges a socket's own buffer holds a hundred datagrams.
 */
#include "binding.h"

#include <arpa/inet.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define INBOX_BYTES (16 << 20) /* of datagrams that wait to be decoded */
#define MAX_SOCKETS 64
#define MAX_PAYLOAD 65535
#define TURN 32 /* datagrams from one socket, in one call, before the next is served */
#define LONGEST_NAP 4000000 /* nanoseconds */
#define FASTEST_FILL 2      /* bytes of a socket's buffer a nanosecond, at 10 Gbit/s */

struct envelope {
    int64_t arrival;
    uint32_t length;
    uint16_t port;
    struct in6_addr sender; /* IPv4 is mapped */
};

struct queue {
    uint8_t *bytes; /* each envelope, and then its payload */
    size_t used;
};

struct buffer {
    struct sockaddr_in6 from;
    struct iovec vector;
    union { struct cmsghdr aligned; char bytes[128]; } ancillary;
    uint8_t payload[MAX_PAYLOAD];
};

typedef struct {
    PyObject_HEAD
    pthread_mutex_t lock; /* over `filling` and `lost` */
    struct queue filling, spare;
    struct buffer *buffers; /* one for each datagram of a turn */
    uint64_t lost;
} Inbox;

struct socket_state {
    int64_t last_arrival;
    uint32_t kernel_drops;
};

static int64_t clock_now(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static void note_sender(struct envelope *envelope, const struct sockaddr_in6 *from)
{
    envelope->port = ntohs(from->sin6_port); /* in the same place for IPv4 */
    envelope->sender = from->sin6_addr;
    if (from->sin6_family == AF_INET) {
        envelope->sender = (struct in6_addr){.s6_addr = {[10] = 0xff, [11] = 0xff}};
        memcpy(envelope->sender.s6_addr + 12, &((const struct sockaddr_in *)from)->sin_addr, 4);
    }
}

/* The kernel's stamp keeps datagrams apart that queued up while this process was stopped. */
static void read_ancillary(struct socket_state *state, struct msghdr *message, int64_t now,
                           int64_t calendar)
{
    int64_t arrival = now;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        if (item->cmsg_type == SCM_TIMESTAMP) {
            struct timeval stamp;
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
            int64_t microseconds = stamp.tv_sec * INT64_C(1000000) + stamp.tv_usec;
            arrival -= calendar - microseconds * 1000;
        }
#ifdef SO_RXQ_OVFL
        if (item->cmsg_type == SO_RXQ_OVFL)
            memcpy(&state->kernel_drops, CMSG_DATA(item), sizeof state->kernel_drops);
#endif
    }
    if (arrival > state->last_arrival) /* the calendar may have been stepped since the stamp */
        state->last_arrival = arrival < now ? arrival : now;
}

#ifndef __linux__
struct mmsghdr {
    struct msghdr msg_hdr;
    unsigned msg_len;
};

static int recvmmsg(int socket, struct mmsghdr *messages, unsigned count, int flags, void *timeout)
{
    unsigned done = 0;
    for (ssize_t length; done < count; messages[done++].msg_len = length)
        if ((length = recvmsg(socket, &messages[done].msg_hdr, flags)) < 0)
            break;
    return done;
}
#endif

/* Returns how many datagrams there were. */
static int receive(Inbox *inbox, int socket, struct socket_state *state)
{
    struct mmsghdr messages[TURN];
    for (int i = 0; i < TURN; i++) {
        struct buffer *to = &inbox->buffers[i];
        to->vector = (struct iovec){to->payload, sizeof to->payload};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &to->from, .msg_namelen = sizeof to->from,
            .msg_iov = &to->vector, .msg_iovlen = 1,
            .msg_control = &to->ancillary, .msg_controllen = sizeof to->ancillary};
    }
    int count = recvmmsg(socket, messages, TURN, MSG_DONTWAIT, NULL);
    int64_t now = clock_now(CLOCK_MONOTONIC), calendar = clock_now(CLOCK_REALTIME);

    pthread_mutex_lock(&inbox->lock);
    struct queue *queue = &inbox->filling;
    for (int i = 0; i < count; i++) {
        uint32_t drops_before = state->kernel_drops, length = messages[i].msg_len;
        read_ancillary(state, &messages[i].msg_hdr, now, calendar);
        struct envelope envelope = {.arrival = state->last_arrival, .length = length};
        note_sender(&envelope, &inbox->buffers[i].from);
        bool fits = queue->used + sizeof envelope + length <= INBOX_BYTES;
        inbox->lost += (uint32_t)(state->kernel_drops - drops_before) + !fits;
        if (fits) {
            memcpy(queue->bytes + queue->used, &envelope, sizeof envelope);
            memcpy(queue->bytes + queue->used + sizeof envelope, inbox->buffers[i].payload,
                   length);
            queue->used += sizeof envelope + length;
        }
    }
    pthread_mutex_unlock(&inbox->lock);
    return count;
}

/* The first of `watched` is the signal to stop. Waking for each datagram would cost more than
 * decoding it. So while datagrams follow each other closely, empty sockets are left alone for a
 * `nap`, which is too short to fill them. */
static void receive_all(Inbox *inbox, struct pollfd *watched, int count, long nap)
{
    struct socket_state states[MAX_SOCKETS + 1] = {0};
    int64_t emptied = 0;
    while ((poll(watched, count, -1) >= 0 || errno == EINTR) && !watched[0].revents) {
        bool has_more = false;
        for (int i = 1; i < count; i++)
            has_more |= watched[i].revents && receive(inbox, watched[i].fd, &states[i]) == TURN;
        if (has_more)
            continue;
        int64_t now = clock_now(CLOCK_MONOTONIC);
        if (now - emptied < 2 * nap)
            nanosleep(&(struct timespec){0, nap}, NULL);
        emptied = now;
    }
}

static PyObject *inbox_fill(PyObject *self, PyObject *descriptors)
{
    struct pollfd watched[MAX_SOCKETS + 1];
    Py_ssize_t count = PyList_Size(descriptors);
    if (count < 1 || count > MAX_SOCKETS + 1)
        return PyErr_Format(PyExc_ValueError, "expected a list of up to %d sockets", MAX_SOCKETS);
    long nap = LONGEST_NAP;
    for (Py_ssize_t i = 0; i < count; i++) {
        int fd = PyObject_AsFileDescriptor(PyList_GetItem(descriptors, i)), on = 1;
        if (fd < 0)
            return NULL;
        watched[i] = (struct pollfd){fd, POLLIN, 0};
        int room = 0;
        getsockopt(fd, SOL_SOCKET, SO_RCVBUF, &room, &(socklen_t){sizeof room});
        if (i && room / FASTEST_FILL / 2 < nap)
            nap = room / FASTEST_FILL / 2;
        setsockopt(fd, SOL_SOCKET, SO_TIMESTAMP, &on, sizeof on);
#ifdef SO_RXQ_OVFL
        setsockopt(fd, SOL_SOCKET, SO_RXQ_OVFL, &on, sizeof on);
#endif
    }
    Py_BEGIN_ALLOW_THREADS
    receive_all((Inbox *)self, watched, count, nap);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *name_of(const struct in6_addr *sender)
{
    char name[INET6_ADDRSTRLEN];
    bool is_ipv4 = IN6_IS_ADDR_V4MAPPED(sender);
    inet_ntop(is_ipv4 ? AF_INET : AF_INET6, sender->s6_addr + 12 * is_ipv4, name, sizeof name);
    return PyUnicode_FromString(name);
}

static PyObject *list_datagrams(struct queue queue, int64_t shift)
{
    PyObject *datagrams = PyList_New(0);
    struct envelope envelope;
    struct in6_addr named;
    PyObject *name = NULL; /* one for a run of datagrams, which is then also hashed once */
    for (size_t at = 0; datagrams && at < queue.used; at += sizeof envelope + envelope.length) {
        memcpy(&envelope, queue.bytes + at, sizeof envelope);
        if (!at || memcmp(&named, &envelope.sender, sizeof named)) {
            named = envelope.sender;
            Py_XDECREF(name);
            name = name_of(&named);
        }
        PyObject *datagram = Py_BuildValue("LOHy#", (long long)(envelope.arrival + shift), name,
                                           envelope.port, queue.bytes + at + sizeof envelope,
                                           (Py_ssize_t)envelope.length);
        if (!datagram || PyList_Append(datagrams, datagram) < 0)
            Py_CLEAR(datagrams);
        Py_XDECREF(datagram);
    }
    Py_XDECREF(name);
    return datagrams;
}

static PyObject *inbox_take(PyObject *self, PyObject *now_object)
{
    Inbox *inbox = (Inbox *)self;
    int64_t now = PyLong_AsLongLong(now_object);
    if (PyErr_Occurred())
        return NULL;
    pthread_mutex_lock(&inbox->lock);
    struct queue full = inbox->filling;
    unsigned long long lost = inbox->lost;
    inbox->filling = inbox->spare;
    inbox->spare = (struct queue){full.bytes, 0};
    inbox->lost = 0;
    pthread_mutex_unlock(&inbox->lock);
    return Py_BuildValue("NK", list_datagrams(full, now - clock_now(CLOCK_MONOTONIC)), lost);
}

static PyObject *inbox_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    Inbox *inbox = (Inbox *)PyType_GenericAlloc(type, 0);
    if (!inbox)
        return NULL;
    pthread_mutex_init(&inbox->lock, NULL);
    inbox->filling.bytes = malloc(INBOX_BYTES);
    inbox->spare.bytes = malloc(INBOX_BYTES);
    inbox->buffers = malloc(TURN * sizeof *inbox->buffers);
    if (inbox->filling.bytes && inbox->spare.bytes && inbox->buffers)
        return (PyObject *)inbox;
    Py_DECREF(inbox);
    return PyErr_NoMemory();
}

static void inbox_free(PyObject *self)
{
    Inbox *inbox = (Inbox *)self;
    free(inbox->filling.bytes);
    free(inbox->spare.bytes);
    free(inbox->buffers);
    pthread_mutex_destroy(&inbox->lock);
    free_instance(self);
}

static PyMethodDef methods[] = {
    {"fill", inbox_fill, METH_O, NULL}, {"take", inbox_take, METH_O, NULL}, {0}};
static PyType_Slot slots[] = {
    {Py_tp_new, inbox_new}, {Py_tp_dealloc, inbox_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"hhhd.native.flow._inbox.Inbox", sizeof(Inbox), 0,
                           Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.flow._inbox"};

PyMODINIT_FUNC PyInit__inbox(void) { return module_with_class(&module, &spec); }
