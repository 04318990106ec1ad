/* Reads the constants of detect/search/tuning.py. Each function sets an exception if it fails. */
#ifndef HHHD_SEARCH_TUNING_H
#define HHHD_SEARCH_TUNING_H

#include "binding.h"
#include "sample.h"

static bool read_constant(PyObject *tuning, const char *name, double *value)
{
    PyObject *item = PyObject_GetAttrString(tuning, name);
    *value = item ? PyFloat_AsDouble(item) : 0;
    Py_XDECREF(item);
    return !PyErr_Occurred();
}

static bool read_constants(PyObject *tuning, const char *name, float *values, Py_ssize_t count)
{
    PyObject *items = PyObject_GetAttrString(tuning, name);
    if (items && (!PyTuple_Check(items) || PyTuple_Size(items) != count))
        PyErr_Format(PyExc_ValueError, "%s must be a tuple of %zd numbers", name, count);
    for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++)
        values[i] = PyFloat_AsDouble(PyTuple_GetItem(items, i));
    Py_XDECREF(items);
    return !PyErr_Occurred();
}

static bool read_tuning(PyObject *from, struct tuning *tuning)
{
#define READ(name) read_constant(from, #name, &tuning->name) &&
    if (!(TUNING_CONSTANTS(READ) read_constants(from, "bet_weights", tuning->bet_weights, BETS) &&
          read_constants(from, "half_weights", tuning->half_weights, HALF_BETS) &&
          read_constants(from, "half_stakes", tuning->half_stakes, HALF_BETS)))
        return false;
#undef READ
    for (int bet = 0; bet < BETS; bet++)
        tuning->dampings[bet] = pow(tuning->damping_ratio, bet);
    return true;
}

#endif
