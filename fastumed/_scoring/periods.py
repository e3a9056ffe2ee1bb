"""Counts of periods that differ in length, or that a log covers only in part."""

from collections.abc import Sequence

from fastumed._families.model import Model
from fastumed._inputs.base import Input
from fastumed._util.types import Floats

UNEQUAL = "the periods of x differ in length, so their lengths are its exposure, but "
BARE_COUNTS = ". To take them as equal and whole, pass np.asarray(x)"


def lengths_along(data: Input, axes: Sequence[int], model: Model) -> Floats | None:
    """Return the exposure that counts have by the lengths of their periods, if those differ.

    A probability does not depend on the length of its period.
    """
    if data.lengths is None or 0 not in axes or model.theta_is_probability:
        return None
    if not model.takes_exposure:
        raise ValueError(f"{UNEQUAL}this family takes none{BARE_COUNTS}")
    return data.along_periods(data.lengths)
