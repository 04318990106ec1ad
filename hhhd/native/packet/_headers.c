/* Sampled headers as an array, and sums over it. _headers.pyi says what each call does. */
#include "binding.h"

#include <stddef.h>

#include "packet/headers.h"

#define KEY_WORDS (offsetof(struct header, time) / 8)
#define MOST_FIELDS 4 /* in one key */
#define ADDRESS_BYTES 16

struct field {
    const char *name;
    size_t offset, size;
};

#define FIELD(name) {#name, offsetof(struct header, name), sizeof((struct header *)0)->name}
static const struct field FIELDS[] = {
    FIELD(src),       FIELD(dst),      FIELD(protocol),   FIELD(src_port), FIELD(dst_port),
    FIELD(tcp_flags), FIELD(fragment), FIELD(wire_length)};

static const struct field *field_named(PyObject *name)
{
    for (size_t i = 0; PyUnicode_Check(name) && i < sizeof FIELDS / sizeof *FIELDS; i++)
        if (!PyUnicode_CompareWithASCIIString(name, FIELDS[i].name))
            return &FIELDS[i];
    PyErr_Format(PyExc_ValueError, "%R is not a field to go by", name);
    return NULL;
}

static int64_t clamped(PyObject *number)
{
    int overflow;
    int64_t value = PyLong_AsLongLongAndOverflow(number, &overflow);
    return overflow ? overflow * INT64_MAX : value;
}

/* Reads a `SampledPacket`, and borrows its bytes. */
static bool read_packet(PyObject *tuple, struct sampled_packet *packet)
{
    char *data;
    Py_ssize_t size;
    if (!PyTuple_Check(tuple) || PyTuple_Size(tuple) != 6) {
        PyErr_SetString(PyExc_TypeError, "expected a sampled packet");
        return false;
    }
    if (PyBytes_AsStringAndSize(PyTuple_GetItem(tuple, 3), &data, &size) < 0)
        return false;
    *packet = (struct sampled_packet){
        .time = clamped(PyTuple_GetItem(tuple, 1)),
        .wire_length = clamped(PyTuple_GetItem(tuple, 2)),
        .frame = {(uint8_t *)data, Py_MIN(size, HEADER_BYTES)},
        .weight = PyLong_AsDouble(PyTuple_GetItem(tuple, 4)),
        .is_synthetic = PyTuple_GetItem(tuple, 5) == Py_True,
    };
    return !PyErr_Occurred();
}

static PyObject *decode(PyObject *module, PyObject *args)
{
    PyObject *packets, *memory;
    int for_terms;
    if (!PyArg_ParseTuple(args, "O!p", &PyTuple_Type, &packets, &for_terms))
        return NULL;
    Py_ssize_t count = PyTuple_Size(packets), decoded = 0;
    if (!(memory = PyByteArray_FromStringAndSize(NULL, count * sizeof(struct header))))
        return NULL;
    struct header *headers = (struct header *)(count ? PyByteArray_AsString(memory) : NULL);
    struct sampled_packet packet;
    for (Py_ssize_t i = 0; i < count && read_packet(PyTuple_GetItem(packets, i), &packet); i++)
        decoded += decode_header(&packet, &headers[decoded]);
    for (Py_ssize_t i = 0; for_terms && i < decoded; i++)
        restate_for_terms(&headers[i]);
    if (PyErr_Occurred() || PyByteArray_Resize(memory, decoded * sizeof *headers) < 0)
        Py_CLEAR(memory);
    return memory;
}

static PyObject *within(PyObject *module, PyObject *args)
{
    PyObject *rows, *side;
    const uint8_t *network;
    Py_ssize_t width, count;
    unsigned int length;
    Py_buffer view;
    const struct field *field;
    if (!PyArg_ParseTuple(args, "OOy#I", &rows, &side, &network, &width, &length) ||
        !(field = field_named(side)))
        return NULL;
    if (field->size != ADDRESS_BYTES || (width != 4 && width != 16) || length > 8 * width)
        return PyErr_Format(PyExc_ValueError, "expected a side and a prefix");
    if ((count = borrow_array(rows, &view, sizeof(struct header), PyBUF_SIMPLE)) < 0)
        return NULL;
    uint64_t wanted[2] = {0}, mask[2] = {0}, address[2];
    memcpy(wanted, network, width);
    for (unsigned int bit = 0; bit < length; bit++)
        ((uint8_t *)mask)[bit / 8] |= 0x80 >> bit % 8;
    PyObject *found = PyByteArray_FromStringAndSize(NULL, count);
    char *is_inside = found ? PyByteArray_AsString(found) : NULL;
    for (Py_ssize_t i = 0; found && i < count; i++) {
        const struct header *header = (struct header *)view.buf + i;
        memcpy(address, (char *)header + field->offset, ADDRESS_BYTES);
        uint64_t off = (mask[0] & (address[0] ^ wanted[0])) | (mask[1] & (address[1] ^ wanted[1]));
        is_inside[i] = (header->version == (width == 4 ? 4 : 6)) & !off;
    }
    PyBuffer_Release(&view);
    return found;
}

/* The fields in which the headers of a group agree. */
struct key {
    size_t count;
    const struct field *fields[MOST_FIELDS];
    uint64_t mask[KEY_WORDS];
    uint64_t salt; /* Python's own, so that no sender can choose addresses that collide */
};

static bool read_key(PyObject *names, struct key *key)
{
    *key = (struct key){.count = PyTuple_Size(names)};
    if (!key->count || key->count > MOST_FIELDS) {
        PyErr_Format(PyExc_ValueError, "expected 1 to %d fields", MOST_FIELDS);
        return false;
    }
    for (size_t i = 0; i < key->count; i++) {
        const struct field *field = key->fields[i] = field_named(PyTuple_GetItem(names, i));
        if (!field)
            return false;
        memset((char *)key->mask + field->offset, 0xff, field->size);
        if (field->size == ADDRESS_BYTES) /* Two addresses are equal only within one family. */
            memset((char *)key->mask + offsetof(struct header, version), 0xff, sizeof(int32_t));
    }
    key->salt = PyObject_Hash(names);
    return !PyErr_Occurred();
}

INLINE uint64_t word_of(const struct key *key, const struct header *header, size_t position)
{
    uint64_t word;
    memcpy(&word, (char *)header + 8 * position, 8);
    return word & key->mask[position];
}

INLINE uint64_t hash_of(const struct key *key, const struct header *header)
{
    uint64_t hash = key->salt;
    for (size_t i = 0; i < KEY_WORDS; i++)
        if (key->mask[i])
            hash = (hash ^ hash >> 32 ^ word_of(key, header, i)) * 0x9e3779b97f4a7c15;
    return hash;
}

INLINE bool agree(const struct key *key, const struct header *one, const struct header *other)
{
    uint64_t difference = 0;
    for (size_t i = 0; i < KEY_WORDS; i++)
        difference |= word_of(key, one, i) ^ word_of(key, other, i);
    return !difference;
}

/* Finds for each header the position of the first that agrees with it. */
static bool find_firsts(const struct key *key, const struct header *headers, size_t count,
                        Py_ssize_t *firsts)
{
    int bits = 65 - __builtin_clzll(count | 1);
    size_t last = ((size_t)1 << bits) - 1;
    const struct header **slots = calloc(last + 1, sizeof *slots);
    if (!slots)
        return PyErr_NoMemory();
    for (size_t i = 0; i < count; i++) {
        size_t slot = hash_of(key, &headers[i]) >> (64 - bits);
        while (slots[slot] && !agree(key, slots[slot], &headers[i]))
            slot = (slot + 1) & last;
        if (!slots[slot])
            slots[slot] = &headers[i];
        firsts[i] = slots[slot] - headers;
    }
    free(slots);
    return true;
}

static PyObject *first_alike(PyObject *module, PyObject *args)
{
    PyObject *rows, *names;
    Py_buffer view;
    Py_ssize_t count;
    struct key key;
    if (!PyArg_ParseTuple(args, "OO!", &rows, &PyTuple_Type, &names) || !read_key(names, &key) ||
        (count = borrow_array(rows, &view, sizeof(struct header), PyBUF_SIMPLE)) < 0)
        return NULL;
    PyObject *firsts = PyByteArray_FromStringAndSize(NULL, count * sizeof(Py_ssize_t));
    if (firsts && count &&
        !find_firsts(&key, view.buf, count, (Py_ssize_t *)PyByteArray_AsString(firsts)))
        Py_CLEAR(firsts);
    PyBuffer_Release(&view);
    return firsts;
}

static PyObject *value_of(const struct field *field, const struct header *header)
{
    const char *at = (char *)header + field->offset;
    if (field->size == ADDRESS_BYTES)
        return PyBytes_FromStringAndSize(at, header->version == 4 ? 4 : ADDRESS_BYTES);
    return PyLong_FromLongLong(field->size == 4 ? *(int32_t *)at : *(int64_t *)at);
}

static PyObject *values_of(const struct key *key, const struct header *header)
{
    if (key->count == 1)
        return value_of(key->fields[0], header);
    PyObject *values = PyTuple_New(key->count);
    for (size_t i = 0; values && i < key->count; i++) {
        PyObject *value = value_of(key->fields[i], header);
        if (!value || PyTuple_SetItem(values, i, value) < 0)
            Py_CLEAR(values);
    }
    return values;
}

struct share {
    double packets, bytes;
};

/* Stores each group's shares at the position of its first header. */
static void add_up(const struct header *headers, const Py_ssize_t *firsts, size_t count,
                   struct share *shares)
{
    struct share total = {0, 0};
    for (size_t i = 0; i < count; i++) {
        total.packets += headers[i].weight;
        total.bytes += headers[i].weight * headers[i].wire_length;
    }
    for (size_t i = 0; i < count; i++) {
        shares[firsts[i]].packets += headers[i].weight / (total.packets ?: 1);
        shares[firsts[i]].bytes += headers[i].weight * headers[i].wire_length / (total.bytes ?: 1);
    }
}

static PyObject *shares_by(PyObject *module, PyObject *args)
{
    PyObject *rows, *names, *found = NULL;
    double least = 0;
    Py_buffer view;
    Py_ssize_t count;
    struct key key;
    if (!PyArg_ParseTuple(args, "OO!|d", &rows, &PyTuple_Type, &names, &least) ||
        !read_key(names, &key) ||
        (count = borrow_array(rows, &view, sizeof(struct header), PyBUF_SIMPLE)) < 0)
        return NULL;
    const struct header *headers = view.buf;
    Py_ssize_t *firsts = calloc(count + 1, sizeof *firsts);
    struct share *shares = calloc(count + 1, sizeof *shares);
    if (!firsts || !shares)
        PyErr_NoMemory();
    else if (find_firsts(&key, headers, count, firsts) && (found = PyDict_New()))
        add_up(headers, firsts, count, shares);
    for (Py_ssize_t i = 0; found && i < count; i++) {
        if (firsts[i] != i || Py_MAX(shares[i].packets, shares[i].bytes) < least)
            continue;
        PyObject *values = values_of(&key, &headers[i]);
        PyObject *pair = values ? Py_BuildValue("dd", shares[i].packets, shares[i].bytes) : NULL;
        if (!pair || PyDict_SetItem(found, values, pair) < 0)
            Py_CLEAR(found);
        Py_XDECREF(values);
        Py_XDECREF(pair);
    }
    free(firsts);
    free(shares);
    PyBuffer_Release(&view);
    return found;
}

static PyMethodDef functions[] = {
    {"decode", decode, METH_VARARGS, NULL},
    {"within", within, METH_VARARGS, NULL},
    {"first_alike", first_alike, METH_VARARGS, NULL},
    {"shares_by", shares_by, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "hhhd.native.packet._headers",
                             .m_methods = functions};

PyMODINIT_FUNC PyInit__headers(void) { return PyModule_Create(&module); }
