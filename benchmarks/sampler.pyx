# cython: language_level=3
"""Samples how much of the main thread's wall time other threads could not share. It needs POSIX."""

from posix.signal cimport SA_RESTART, sigaction, sigaction_t, sigemptyset
from libc.signal cimport SIGALRM, raise_

cdef extern from "Python.h":
    int PyGILState_Check() nogil

cdef double serial_now = 1, samples = 0, serial_samples = 0
cdef int notice = 0


cdef void sample(int signal) noexcept nogil:
    global samples, serial_samples
    cdef double serial = 1 if PyGILState_Check() else serial_now
    samples += 1
    serial_samples += serial
    if serial and notice:
        raise_(notice)


def install(int signal):
    """Take a sample at each SIGALRM, and raise `signal` after a serial one unless that is 0."""
    global notice
    notice = signal
    cdef sigaction_t action
    action.sa_handler, action.sa_flags = sample, SA_RESTART
    sigemptyset(&action.sa_mask)
    sigaction(SIGALRM, &action, NULL)


def set_serial(double share):
    """Say what share of the time without the GIL counts as serial from now on."""
    global serial_now
    serial_now = share


def totals():
    """Return the serial samples so far, and all the samples."""
    return serial_samples, samples
