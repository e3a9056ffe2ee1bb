"""Exposures that are durations or carry units, as plain numbers."""

import datetime as dt
from typing import Any

import numpy as np

from fastumed._util.libraries import is_instance, library_of

_SECOND = np.timedelta64(1, "s")


def in_numbers(exposure: Any, wanted: str | None = None) -> tuple[Any, str | None]:
    """The numbers and the name of their unit, which is `wanted` if they have one at all."""
    numbers, unit = _split(exposure)
    if None in (unit, wanted) or unit == wanted:
        return numbers, unit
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
    return (np.asarray(numbers) if library_of(numbers) == "pyarrow" else numbers) * factor


def _split(exposure: Any) -> tuple[Any, str | None]:
    """An exposure's plain numbers, and the name of its unit if it has one."""
    if (
        is_instance(exposure, "astropy.table", "Column", "MaskedColumn")
        and exposure.unit is not None
    ):
        return exposure.data, str(exposure.unit)
    if is_instance(exposure, "astropy.units", "Quantity"):
        return exposure.value, str(exposure.unit)
    if isinstance(exposure, list | tuple):
        unit = _split(exposure[0])[1] if len(exposure) else None
        return (
            exposure if unit is None else [in_numbers(item, unit)[0] for item in exposure]
        ), unit
    if isinstance(exposure, dt.timedelta):
        return exposure.total_seconds(), "s"
    seconds = _seconds(exposure)
    return (exposure, None) if seconds is None else (seconds, "s")


def _seconds(durations: Any) -> Any:
    """None unless they are durations."""
    if is_instance(durations, "polars", "Series", "DataFrame"):
        import polars as pl

        table = durations.to_frame() if isinstance(durations, pl.Series) else durations
        if not table.width or any(dtype != pl.Duration for dtype in table.dtypes):
            return None
        table = table.select(pl.all() / pl.duration(seconds=1))
        return table.to_series() if isinstance(durations, pl.Series) else table
    if library_of(durations) == "pyarrow":
        return (
            np.asarray(durations) / _SECOND if str(durations.type).startswith("duration") else None
        )
    dtypes = (
        durations.dtypes
        if is_instance(durations, "pandas", "DataFrame")
        else [getattr(durations, "dtype", None)]
    )
    timed = len(dtypes) and all(getattr(dtype, "kind", "") == "m" for dtype in dtypes)
    return durations / _SECOND if timed else None
