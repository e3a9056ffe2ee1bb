# The root of the sum of a stream's terms. Straight ramps in place of the terms give a start.
# Newton's method then runs inside a bracket, on the few terms that are between their ends.

from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..counting.common cimport BATCH
from ..counting.source cimport current_simd
from .terms cimport Exposed, bulk_series, find_ramps, find_terms, term

cdef enum:
    ROUGH_STEPS = 12  # on the straight ramps, which need only come near
    MAX_STEPS = 400  # a guard, as the bracket shrinks at every other step
    FREE_STEPS = 6  # of Newton's, after which every other one is a bisection

cdef extern from *:
    const double FULL_PRECISION "1e-11"  # relative, of a root that is a result
    const double SMOOTH_STEP "2e-8"  # a relative step whose square is under the last digit
    const double NEAR_CORNER "2e-5"  # a term so near an end of its ramp may turn flat in a step
    const double PAST_CORNER "1e-10"  # relative; more than a root's error, so it is surely past
    const double ROUNDING "1e-13"  # the relative error of a corner's place


cdef struct Balance:
    double total
    double slope
    bint cornered  # whether some term is about to turn flat


cdef inline double middle_of(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef inline double rough_root(const Exposed* stream) noexcept nogil:
    # Where straight ramps sum to within 0.3 of a term of n / 2. Steps that grow find a bracket, and
    # false position narrows it; an end that stays counts for less, so that it too is moved.
    # `room` holds the ramps' slopes, and then their starts.
    cdef Py_ssize_t i, n = stream.n
    cdef double theta = middle_of(stream.full[0], stream.full[n // 2], stream.full[n - 1])
    cdef double low = 0, high = INFINITY, under = -0.5 * n, over = 0, total, step
    cdef double reach = sqrt(1 / (theta * stream.e[n // 2]) + stream.dispersion) * 2.5 / n
    cdef int _
    for i in range(n):
        stream.room[i] = 1 / max(stream.full[i] - stream.rises[i], 1e-16 * stream.full[i])
        # A zero's term starts half way up.
        stream.room[i] *= 0.5 if stream.x[i] == 0 else 1
        stream.room[n + i] = -stream.full[i] if stream.x[i] == 0 else stream.rises[i]
    for _ in range(ROUGH_STEPS):
        total = current_simd().sum_ramps(stream.room + n, stream.room, n, theta) - 0.5 * n
        if fabs(total) < 0.3:
            break
        if total < 0:
            low, under, over = theta, total, over * 0.9
        else:
            high, over, under = theta, total, under * 0.9
        step, reach = 1 + fabs(total) * reach, reach * 2
        if high == INFINITY or low == 0:
            theta = theta * step if total < 0 else theta / step
        else:
            theta = low + (high - low) * under / (under - over)
    return theta / stream.factor.most


cdef inline Balance balance(const Exposed* stream, double theta) noexcept nogil:
    # The sum of the terms at theta. The flat ones are counted in halves, so a plateau is exact.
    cdef const double* rises = stream.rises
    cdef const double* full = stream.full
    cdef Py_ssize_t* active = stream.active
    cdef Py_ssize_t i, count = 0, done = 0, is_full, first = 0, taken, place, zeros = 0
    cdef double slope = 0, inside = 0, halves, total_slope = 0, nearest = 1
    cdef double values[BATCH]
    cdef double slopes[BATCH]
    cdef double least = theta * stream.factor.least, most = theta * stream.factor.most
    for i in range(stream.n):
        is_full = full[i] <= least
        active[count] = i
        count += (rises[i] < most) - is_full > 0
        done += is_full
    halves = 2 * done + count - stream.n
    if stream.table == NULL:  # the zeros go first, as a group of nothing else is quick
        for i in range(count):
            place = active[i]
            active[i], active[zeros] = active[zeros], place
            zeros += stream.x[place] == 0
    while first < count:
        taken = min(count - first, BATCH)
        find_terms(stream, active + first, taken, theta, values, slopes)
        for i in range(taken):
            if fabs(values[i]) < 0.5 or stream.table != NULL:
                # Rounding past a ramp's end would give a plateau's sum the wrong sign.
                values[i] = min(max(values[i], -0.5), 0.5)
                inside += values[i]
                total_slope += slopes[i]
            else:
                halves += 1 if values[i] > 0 else -1
            nearest = min(nearest, fabs(fabs(values[i]) - 0.5))
        first += taken
    if stream.bulk != NULL:
        inside += bulk_series(
            stream.bulk.of_zeros, theta * stream.bulk.unit, stream.dispersion, &slope
        )
        halves -= stream.bulk.events
        total_slope += slope * stream.bulk.unit
    return Balance(halves / 2 + inside, total_slope, nearest < NEAR_CORNER)


cdef inline double nearest_corner(const Exposed* stream, double theta, bint down) noexcept nogil:
    # Where the sum, which is flat at theta, next changes.
    cdef double best = 0 if down else INFINITY, value, slope = 0, corner, rises, full
    cdef Py_ssize_t i
    for i in range(stream.n):
        rises, full = stream.rises[i] / stream.factor.most, stream.full[i] / stream.factor.least
        corner = full if down else rises
        if stream.table == NULL:  # these ends are mere bounds, so go past them
            corner *= 1 - 1e-9 if down else 1 + 1e-9
        if stream.table == NULL and rises <= theta <= full:
            value = term(stream, i, theta, &slope)
            if (value > 0) == down and slope > 0:
                corner = theta - (value - (0.5 if down else -0.5)) / slope
        if corner <= theta if down else corner >= theta:
            best = max(best, corner) if down else min(best, corner)
    return best


cdef inline double solve_exposed(Exposed* stream) noexcept nogil:
    # NaN if the root was not reached.
    cdef double events = 0 if stream.bulk == NULL else stream.bulk.events
    cdef bint is_complete = stream.model.bounded
    cdef Py_ssize_t i
    for i in range(stream.n):
        events += stream.x[i] > 0
        is_complete &= stream.x[i] == stream.e[i]
    if events == 0 or is_complete:
        return events > 0
    find_ramps(stream)
    if stream.bulk == NULL:
        return root_from(stream, rough_root(stream), FULL_PRECISION)
    cdef double exposure_of_zeros = stream.bulk.unit * stream.bulk.of_zeros[1]
    return root_from(stream, events / exposure_of_zeros, FULL_PRECISION)


cdef inline double root_from(const Exposed* stream, double theta, double tolerance) noexcept nogil:
    # For a stream with events, whose ramps are laid.
    cdef double low = 0, high = 1 if stream.model.bounded else INFINITY, reach = 2, proposal, close
    cdef Balance found
    cdef int step
    theta = min(theta, 0.999 * high)  # a chance of 1 has no slope to start from
    for step in range(MAX_STEPS):
        if not 0 < theta < INFINITY:
            theta = 1 / stream.e[0] if step == 0 and stream.n else NAN
        if theta != theta:
            break
        found = balance(stream, theta)
        if found.total < 0:
            low = theta
        else:
            high = theta
        if found.slope > 0:
            proposal = theta - found.total / found.slope
            # Away from the corners the sum is smooth, and Newton's step squares the error.
            close = tolerance
            if not found.cornered and stream.table == NULL:
                close = max(tolerance, SMOOTH_STEP)
            if fabs(proposal - theta) <= close * theta and fabs(found.total) < 1e6 * tolerance:
                if not found.cornered:
                    return proposal
                # Past the corner the sum may stay where it is.
                if balance(stream, proposal * (1 - PAST_CORNER)).total >= 0:
                    proposal *= 1 - 2 * PAST_CORNER
                elif balance(stream, min(proposal * (1 + PAST_CORNER), high)).total < 0:
                    proposal *= 1 + 2 * PAST_CORNER
                else:
                    return proposal
        else:
            proposal = nearest_corner(stream, theta, found.total >= 0)
            if found.total == 0 and (stream.table != NULL or theta - proposal <= ROUNDING * theta):
                return proposal
            if found.total != 0:
                proposal *= 1 - ROUNDING if found.total > 0 else 1 + ROUNDING
        if high - low <= 1e-15 * low:
            return high
        if low < proposal < high and (step < FREE_STEPS or step % 2):
            theta = proposal
        elif low == 0 or high == INFINITY:
            theta = theta / reach if low == 0 else theta * reach
            reach = min(reach * reach, 1e30)
        else:
            theta = sqrt(low) * sqrt(high) if high > 2 * low else (low + high) / 2
    return NAN
