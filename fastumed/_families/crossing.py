"""Where many falling functions cross zero, found together."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._util.types import Array, Floats

_LIMIT = 690.0  # the exponential of this is still a float
# A step grows fast while it is short, and slowly after, so as not to land far past a root.
_SHORT_STEP, _FAST_GROWTH, _SLOW_GROWTH = 0.5, 4, 1.6


def find_crossings(
    function: Callable[[Floats, Array], Floats], start: Floats, step: Any
) -> tuple[Floats, Floats]:
    """The roots of `function(line, which)`, and its last value on the way to each.

    A function that never changes sign, or turns NaN first, gets -inf or inf. A root
    that is bracketed but not reached gets NaN.
    """
    from scipy.optimize.elementwise import find_root

    near = np.array(start)
    last = function(near, np.arange(len(near)))
    direction = np.sign(last)
    far = near.copy()
    step = np.broadcast_to(step, near.shape).copy()
    roots = np.where(direction == 0, near, np.copysign(np.inf, last))
    roots[np.isnan(last)] = np.nan
    bracketed = np.zeros(len(near), bool)
    which = np.flatnonzero(np.isinf(roots))
    while which.size:
        far[which] = np.clip(far[which] + direction[which] * step[which], -_LIMIT, _LIMIT)
        step[which] *= np.where(step[which] < _SHORT_STEP, _FAST_GROWTH, _SLOW_GROWTH)
        value = function(far[which], which)
        side = value * direction[which]
        bracketed[which] = side < 0
        last[which[side >= 0]] = value[side >= 0]
        near[which[side > 0]] = far[which[side > 0]]
        which = which[(side >= 0) & (np.abs(far[which]) < _LIMIT)]

    which = np.flatnonzero(bracketed)
    if which.size:
        found = find_root(
            lambda line, places: function(line, places.astype(np.intp)),
            (np.minimum(near, far)[which], np.maximum(near, far)[which]),
            args=(which,),
            tolerances={"xatol": 2e-14, "xrtol": 1e-15},
        )
        roots[which] = np.where(found.success, found.x, np.nan)
    return roots, last
