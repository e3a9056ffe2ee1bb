"""P-values. Values wait in a queue until there is a batch of runs to compute, and those
of one stream that lie in the same run share it."""

cimport cython
from libc.math cimport INFINITY, NAN, floor, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ..counting.common cimport BATCH, RUN, Points, check_shape
from ..counting.source cimport Scratch, current_simd
from ..models.mass cimport Moments
from .distributions cimport (
    GREATER, LESS, TWO_SIDED, Alternative, Distributions, alternative_named, deviance, pad_points,
    point_at, run_place, set_point,
)

cdef enum:
    WAITING = 4096  # values in the queue
    SEEN = 512  # of a stream's runs that are remembered, so that its values can share them
    TABLES = 65536  # distributions that are remembered
    ROOM = 1 << 21  # p-values in all the tables
    TABLE_SIZE = 1024  # p-values in one table; a wider distribution seldom meets a value twice
    LISTED = 128  # values that are looked up at once


cdef struct Seen:
    int64_t run
    int64_t stamp
    int place


cdef struct Queue:
    Points points
    Py_ssize_t owners[BATCH]  # each point's distribution
    double halves[BATCH]  # of its degrees of freedom
    double upper[BATCH * RUN]
    double lower[BATCH * RUN]
    double* targets[WAITING]
    int places[WAITING]  # in `upper` and `lower`
    double tails[WAITING]  # that are yet to be raised for those degrees of freedom
    double their_halves[WAITING]
    double* raised[WAITING]
    int distinct[WAITING]
    Seen seen[SEEN]
    int64_t stamp  # changes with each stream and each batch, which empties `seen`
    int n_points
    int n_waiting
    bint reshaped  # whether any point's distribution has finite degrees of freedom
    Alternative alternative


cdef inline double combined(double upper, double lower, Alternative alternative) noexcept nogil:
    if alternative == TWO_SIDED:
        return min(2 * min(upper, lower), 1.0)
    return upper if alternative == GREATER else lower


cdef double finished(
    Distributions dists, Py_ssize_t index, double k, double upper, double lower,
    Alternative alternative,
) noexcept nogil:
    # Given the tails that are known, and NaN for the others.
    if alternative != LESS:
        upper = dists.reported(index, upper if upper == upper else dists.tail(index, k, True))
    if alternative != GREATER:
        lower = dists.reported(index, lower if lower == lower else dists.tail(index, k, False))
    return combined(upper, lower, alternative)


cdef void thicken_tails(Queue* queue, double* upper, double* lower) noexcept nogil:
    # Does in place what `reported` would, once for each lesser tail that some value needs.
    cdef uint8_t is_listed[BATCH * RUN]
    cdef int i, place, count = 0, listed = 0
    cdef double half
    cdef double* tail
    memset(is_listed, 0, sizeof(is_listed))
    for i in range(queue.n_waiting):
        place = queue.distinct[count] = queue.places[i]
        count += 1 - is_listed[place]
        is_listed[place] = 1
    for i in range(count):
        place = queue.distinct[i]
        tail = queue.raised[listed] = (upper if upper[place] < lower[place] else lower) + place
        half = queue.halves[point_at(place)]
        queue.tails[listed], queue.their_halves[listed] = tail[0], half
        listed += (upper[place] >= 0) & (0 < tail[0]) & (tail[0] < 0.5) & (half < INFINITY)
    current_simd().thicken(queue.tails, queue.their_halves, listed)
    for i in range(listed):
        queue.raised[i][0] = queue.tails[i]


cdef void flush(Distributions dists, Queue* queue) noexcept nogil:
    cdef Alternative alternative = queue.alternative
    cdef double* upper = &queue.lower[0] if alternative == LESS else &queue.upper[0]
    cdef double* lower = &queue.upper[0] if alternative == GREATER else &queue.lower[0]
    cdef int i, place
    pad_points(&queue.points, queue.n_points)
    if alternative != LESS:
        current_simd().tail_runs(&queue.points, queue.n_points, True, queue.upper)
    if alternative != GREATER:
        current_simd().tail_runs(&queue.points, queue.n_points, False, queue.lower)
    if queue.reshaped:
        thicken_tails(queue, upper, lower)
    for i in range(queue.n_waiting):
        place = queue.places[i]
        if upper[place] + lower[place] >= 0:
            queue.targets[i][0] = combined(upper[place], lower[place], alternative)
        else:
            queue.targets[i][0] = finished(
                dists, queue.owners[point_at(place)], queue.targets[i][0],
                upper[place], lower[place], alternative,
            )
    queue.n_points = queue.n_waiting = queue.reshaped = 0
    queue.stamp += 1


cdef inline void score_in_runs(
    Distributions dists, Py_ssize_t index, double* first, Py_ssize_t count, Py_ssize_t step,
    Queue* queue,
) noexcept nogil:
    cdef int waiting = queue.n_waiting
    cdef int64_t k, run, stamp = queue.stamp
    cdef Seen* seen
    cdef double* value
    cdef Py_ssize_t i
    for i in range(count):
        value = first + i * step
        if not value[0] < 9e18:
            if value[0] == value[0]:
                value[0] = finished(dists, index, value[0], NAN, NAN, queue.alternative)
            continue
        k = <int64_t>value[0]
        run = k & -RUN
        seen = &queue.seen[<size_t>k // RUN % SEEN]
        if waiting == WAITING or seen.run != run or seen.stamp != stamp:
            if waiting == WAITING or queue.n_points == BATCH:
                queue.n_waiting = waiting
                flush(dists, queue)
                waiting, stamp = 0, queue.stamp
            set_point(dists, index, run, &queue.points, queue.n_points)
            seen[0] = Seen(run, stamp, run_place(queue.n_points, 0))
            queue.owners[queue.n_points] = index
            queue.halves[queue.n_points] = dists.dof[index] / 2
            queue.reshaped |= dists.dof[index] != INFINITY
            queue.n_points += 1
        queue.targets[waiting] = value
        queue.places[waiting] = seen.place + run_place(0, k & (RUN - 1))
        waiting += 1
    queue.n_waiting = waiting


cdef void score_singly(
    Distributions dists, Py_ssize_t index, double* first, Py_ssize_t count, Py_ssize_t step,
    Queue* queue,
) noexcept nogil:
    cdef Py_ssize_t i, slot
    cdef double* value
    cdef int64_t k
    for i in range(count):
        value = first + i * step
        if value[0] != value[0]:
            continue
        k = <int64_t>min(value[0], 9e18)
        slot = k % SEEN
        if queue.seen[slot].run != k or queue.seen[slot].stamp != queue.stamp or k == 9e18:
            queue.seen[slot] = Seen(k, queue.stamp, 0)
            queue.upper[slot] = finished(dists, index, value[0], NAN, NAN, queue.alternative)
        value[0] = queue.upper[slot]


cdef inline void score(
    Distributions dists, Py_ssize_t index, double* first, Py_ssize_t count, Py_ssize_t step,
    Queue* queue,
) noexcept nogil:
    if dists.in_runs:
        score_in_runs(dists, index, first, count, step, queue)
    else:
        score_singly(dists, index, first, count, step, queue)


cdef struct Table:
    double dist[4]
    double first
    double* pvalues  # NULL until the distribution has been met twice
    size_t size  # of those, beside which lie two of 0
    double vanishes  # a value past which the p-value is 0


cdef double vanishing_point(double k, double mean, double a) noexcept nogil:
    # From k on, a count whose upper tail is under 1e-330, by Chernoff's bound.
    while k < 1e15 and not deviance(k, mean, a) > 760:
        k *= 1.25
    return k if k < 1e15 else INFINITY


@cython.final
@cython.auto_pickle(False)
cdef class KnownPvalues:
    """The p-values near the middle of distributions that recur, for one thread and one alternative.

    Without them, the benchmark of Poisson p-values takes 1.8 times as long.
    """

    cdef Table tables[TABLES]
    cdef Scratch room
    cdef Py_ssize_t used

    def __cinit__(self):
        self.room = Scratch(ROOM * sizeof(double))

    cdef Table* find(self, Distributions dists, Py_ssize_t index, Queue* queue) noexcept nogil:
        cdef double dist[4]
        cdef uint64_t bits[4]
        dist[0], dist[1] = dists.theta[index], dists.parameter[index]
        dist[2], dist[3] = dists.weight[index], dists.dof[index]
        memcpy(bits, dist, sizeof(dist))
        cdef uint64_t mixed = (bits[0] ^ bits[1] >> 7) * 0x9E3779B97F4A7C15ULL
        cdef Table* table = &self.tables[(mixed >> 40) % TABLES]
        cdef int _
        for _ in range(4):  # distributions with a table keep their place
            if memcmp(table.dist, dist, sizeof(dist)) == 0:
                if table.pvalues == NULL:
                    self.fill(table, dists, index, queue)
                return table if table.pvalues != NULL else NULL
            if table.pvalues == NULL:
                memcpy(table.dist, dist, sizeof(dist))
                break
            table = &self.tables[(table - &self.tables[0] + 1) % TABLES]
        return NULL

    cdef void fill(
        self, Table* table, Distributions dists, Py_ssize_t index, Queue* queue
    ) noexcept nogil:
        cdef Moments dist = dists.moments(index)
        cdef double reach = 4 * sqrt(dist.variance) + 3
        cdef size_t j
        if not (reach < TABLE_SIZE / 2 and dist.mean < 1e15 and self.used + TABLE_SIZE + 2 <= ROOM):
            return
        table.first, table.size = floor(max(dist.mean - reach, 0.0)), <size_t>(2 * reach)
        table.pvalues = <double*>self.room.data + self.used + 1
        (table.pvalues - 1)[0] = table.pvalues[table.size] = 0
        self.used += table.size + 2
        table.vanishes = INFINITY
        if dists.in_runs and queue.alternative != LESS:
            table.vanishes = vanishing_point(
                table.first + table.size, dist.mean, dists.parameter[index]
            )
        for j in range(table.size):
            table.pvalues[j] = table.first + j
        score(dists, index, table.pvalues, table.size, 1, queue)
        flush(dists, queue)


cdef inline void score_by_table(
    Distributions dists, Py_ssize_t index, const Table* table, double* first, Py_ssize_t count,
    Py_ssize_t step, Queue* queue,
) noexcept nogil:
    # Those beyond the table are listed without a branch, which would mispredict.
    cdef double saved[LISTED]
    cdef int places[LISTED]
    cdef int beyond[LISTED]
    cdef const double* pvalues = table.pvalues
    cdef double start = table.first - 1, end = table.size + 1, place
    cdef unsigned size = table.size
    cdef int i, listed, taken
    while count:
        listed, taken = 0, min(count, LISTED)
        for i in range(taken):
            saved[i] = first[i * step]
            place = saved[i] - start
            place = place if place < end else end
            places[i] = <int>(place if place > 0 else 0) - 1
        for i in range(taken):
            first[i * step], beyond[listed] = pvalues[places[i]], i
            listed += <unsigned>places[i] >= size
        for i in range(listed):
            if not saved[beyond[i]] > table.vanishes:
                first[beyond[i] * step] = saved[beyond[i]]
                score(dists, index, first + beyond[i] * step, 1, 1, queue)
        count -= taken
        first += taken * step if count else 0


def write_pvalues(
    Distributions dists not None, double[:, :, ::1] values, str alternative, KnownPvalues tables
):
    """Overwrite values[i, :, j] with their p-values under distribution i * values.shape[2] + j.

    `tables` may be None.
    """
    cdef Py_ssize_t length = values.shape[1], inner = values.shape[2], index = 0, i, j, t
    check_shape(values.shape[0] * inner == dists.size and length > 0)
    cdef Scratch scratch = Scratch(sizeof(Queue))
    cdef Queue* queue = <Queue*>scratch.data
    cdef const Table* table
    cdef double* first
    queue.alternative = alternative_named(alternative)
    queue.n_points = queue.n_waiting = queue.reshaped = queue.stamp = 0
    memset(queue.seen, 0, sizeof(queue.seen))
    with nogil:
        for i in range(values.shape[0]):
            for j in range(inner):
                first = &values[i, 0, j]
                queue.stamp += 1
                if not dists.has_answer(index):
                    for t in range(length):
                        first[t * inner] = NAN
                else:
                    table = NULL if tables is None else tables.find(dists, index, queue)
                    if table == NULL:
                        score(dists, index, first, length, inner, queue)
                    else:
                        score_by_table(dists, index, table, first, length, inner, queue)
                index += 1
        flush(dists, queue)
