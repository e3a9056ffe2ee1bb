"""Exposures that are durations or carry units, as plain numbers."""

import datetime as dt
from typing import Any

import numpy as np

from fastumed._inputs.libraries import library_for, plain
from fastumed._util.libraries import has_index, is_instance, library_of, library_of_table

PERIOD = "usual period"  # the unit of an exposure that is the lengths of periods
_SECOND = np.timedelta64(1, "s")


def in_numbers(exposure: Any, wanted: str | None = None) -> tuple[Any, str | None]:
    """Return the numbers and the name of their unit, which is `wanted` if they have one."""
    numbers, unit = _split(exposure)
    if None in (unit, wanted) or unit == wanted:
        return numbers, unit
    if wanted == PERIOD:
        raise ValueError("the fit is for a usual period; pass exposure as plain numbers of those")
    from astropy.units import Unit, UnitsError

    try:
        factor = Unit(unit).to(wanted)
    except UnitsError:
        raise ValueError(
            f"exposure is in {unit!r}, which cannot be converted to the fit's unit, {wanted!r}; "
            "pass it in that unit, or as plain numbers"
        ) from None
    return _scaled(numbers, factor), wanted


def _scaled(numbers: Any, factor: float) -> Any:
    if isinstance(numbers, list):
        return [_scaled(item, factor) for item in numbers]
    return numbers * factor


def _split(exposure: Any) -> tuple[Any, str | None]:
    """Return an exposure's plain numbers, and the name of its unit if it has one."""
    is_column = is_instance(exposure, "astropy.table", "Column", "MaskedColumn")
    if is_column and exposure.unit is not None:
        return exposure.data, str(exposure.unit)
    if is_instance(exposure, "astropy.units", "Quantity"):
        return exposure.value, str(exposure.unit)
    if isinstance(exposure, list | tuple):
        unit = _split(exposure[0])[1] if len(exposure) else None
        return exposure if unit is None else [in_numbers(item, unit)[0] for item in exposure], unit
    if isinstance(exposure, dt.timedelta):
        return exposure.total_seconds(), "s"
    seconds = _seconds(exposure)
    return (exposure, None) if seconds is None else (seconds, "s")


def _seconds(durations: Any) -> Any:
    """Return durations in seconds, or None for anything else."""
    if library_of_table(durations):
        library = library_for(durations)
        if set(library.kinds(durations)) != {"m"}:
            return None
        if not has_index(durations):
            columns = list(map(_seconds, library.columns(durations)))
            return library.table(columns, library.names(durations))
    elif library_of(durations) and not hasattr(getattr(durations, "dtype", None), "kind"):
        column = plain(durations)
        is_timed = str(getattr(column, "type", "")).startswith("duration")
        return np.asarray(column) / _SECOND if is_timed else None
    elif getattr(getattr(durations, "dtype", None), "kind", "") != "m":
        return None
    return durations / _SECOND
