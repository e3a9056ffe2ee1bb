"""What a fit says of its own streams: estimates, errors and tables."""

from typing import Any, Literal, NamedTuple

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._inputs.labels import Labels
from fastumed._inputs.native import choose_library
from fastumed._results import record, tables
from fastumed._results.placement import ONE_STREAM, ByKey, Placement
from fastumed._streams.base import Grid
from fastumed._streams.cells import umeds_of
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats


class ConfidenceInterval(NamedTuple):
    low: Any
    high: Any


class Fields:
    _estimator: Estimator
    _grid: Grid
    _labels: Labels
    _placement: Placement

    def __init__(self, solution: Solution, *setting: Any) -> None:
        self._solution = solution
        self._fields: dict[str, Array] = {}
        self._estimator, self._workers, self._grid, self._labels, self._placement = setting

    def _setting(self) -> tuple[Estimator, int | None, Grid, Labels, Placement]:
        return self._estimator, self._workers, self._grid, self._labels, self._placement

    def __getstate__(self) -> record.Record:
        return record.setting_record(*self._setting()) | record.solution_record(self._solution)

    def __setstate__(self, state: record.Record) -> None:
        setting = record.setting_of(state)  # first, as it checks the version
        Fields.__init__(self, record.solution_of(state), *setting)

    def _flat(self, name: str) -> Array:
        if name == "estimate":
            return self._solution.estimate
        if name not in self._fields:
            if name == "stderr":
                flat = self._estimator.stderr(self._solution, Runner(self._workers))
            elif name == "umed":
                flat = self._solution.cells.read(umeds_of, float)
            else:
                flat = self._solution.cells.read(lambda cells: cells[:, 3], np.int64)
            self._fields[name] = flat
        return self._fields[name]

    def _shaped(self, flat: Array) -> Array:
        array = self._grid.unflatten(flat).reshape(self._placement.shape(self._grid))
        array.flags.writeable = False  # later answers are computed from it
        return array

    def _field(self, name: str) -> Any:
        return self._labels.attach(self._shaped(self._flat(name)), name)

    @property
    def estimate(self) -> Any:
        """The rate, mean or probability that the family calls theta; NaN without an answer.

        For a fit with exposure, it is for one unit of that.

        Examples
        --------
        >>> fu.fit([[0, 4], [1, 6], [0, 5]]).estimate.round(2)
        array([0.41, 5.16])
        """
        if self._placement is ONE_STREAM:
            return self._solution.estimate[0]
        return self._field("estimate")

    @property
    def umed(self) -> Any:
        """The uniform median of the data.

        Examples
        --------
        >>> print(fu.fit([0, 1, 0]).umed)
        0.25
        """
        return self._field("umed")

    @property
    def n(self) -> Any:
        """The number of values used, which leaves out masked and missing ones.

        Examples
        --------
        >>> print(fu.fit([1, np.nan, 3], nan_policy="omit").n)
        2
        """
        return self._field("n")

    @property
    def stderr(self) -> Any:
        """The estimate's asymptotic standard error under the model.

        Examples
        --------
        >>> print(f"{fu.fit([1, 2, 2, 70]).stderr:.2f}")
        0.82
        """
        return self._field("stderr")

    @property
    def keys(self) -> Array | None:
        """The sorted keys of a grouped fit, and None for any other.

        Examples
        --------
        >>> fu.fit_groups([1, 2, 3], by=[9, 4, 9]).keys
        array([4, 9])
        """
        return self._placement.keys if isinstance(self._placement, ByKey) else None

    @property
    def family(self) -> Family:
        """The family, with the dispersions if they were estimated.

        Examples
        --------
        >>> fu.fit([3, 4, 4, 5], "negative-binomial").family
        NegativeBinomial(dispersion=0)
        """
        if not self._solution.parameter.ndim:
            return self._estimator.fitted_family(self._solution.parameter, None)
        parameter = self._shaped(self._solution.parameter)
        return self._estimator.fitted_family(
            parameter, self._labels.attach(parameter, "dispersion")
        )

    @property
    def distribution(self) -> Any:
        """The fitted model, as a frozen SciPy distribution that broadcasts across streams.

        Examples
        --------
        >>> print(fu.fit([1, 2, 2, 70]).distribution.ppf(0.99))
        6.0
        """
        parameter = self._solution.parameter
        parameter = self._shaped(parameter) if parameter.ndim else parameter
        return self._estimator.family._frozen(self._shaped(self._solution.estimate)[()], parameter)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        method: Literal["exact", "asymptotic"] | None = None,
    ) -> ConfidenceInterval:
        """An interval for each estimate. It covers sampling error, not contamination bias.

        Parameters
        ----------
        confidence_level : float
            Strictly between 0 and 1.
        method : {"exact", "asymptotic"}, optional
            The exact interval inverts the distribution of umed, and covers at least as
            often as it says. The asymptotic one is the estimate plus and minus a multiple
            of `stderr`, and covers too seldom at low rates. The default is the exact one
            where it exists: for ``method="umed"``, unless the dispersion is estimated
            for each stream. With exposure, and for ``"reweighted"``, the default is the exact
            interval of a mean, on as many events as the fit is worth.

        Returns
        -------
        low, high
            A named tuple of two fields shaped like `estimate`.

        Examples
        --------
        >>> low, high = fu.fit([0] * 20).confidence_interval()
        >>> print(f"{low:.5f} {high:.5f}")
        0.00000 0.18444
        """
        return ConfidenceInterval(*self._ends(self._interval(confidence_level, method)))

    def _interval(self, confidence_level: float, method: str | None) -> Floats:
        level = as_probability("confidence_level", confidence_level)
        self._estimator.check_interval(method)
        return self._estimator.interval(self._solution, level, method, Runner(self._workers))

    def _ends(self, rows: Any) -> list[Any]:
        shape = self._placement.shape(self._grid)
        return [
            self._labels.attach(
                self._grid.unflatten(np.ascontiguousarray(row)).reshape(shape), name
            )
            for row, name in zip(rows, ("low", "high"), strict=True)
        ]

    def _columns(self, confidence_level: float | None) -> dict[str, Array]:
        flats = {"dispersion": np.broadcast_to(self._solution.parameter, self._solution.cells.size)}
        if confidence_level is not None:
            flats["low"], flats["high"] = self._interval(confidence_level, None)
        return {
            name: self._grid.unflatten(flats[name] if name in flats else self._flat(name)).flatten()
            for name in tables.column_names(self._estimator, confidence_level)
        }

    def to_frame(
        self,
        confidence_level: float | None = None,
        *,
        library: Literal["pandas", "polars", "pyarrow"] | None = None,
    ) -> Any:
        """A table with a row for each stream.

        Parameters
        ----------
        confidence_level : float, optional
            Adds the columns ``low`` and ``high``.
        library : {"pandas", "polars", "pyarrow"}, optional
            By default the input's, or else the first of these that is installed.

        Returns
        -------
        DataFrame or Table
            With ``estimate``, ``stderr``, ``umed`` and ``n``, and ``dispersion`` if it was
            estimated. The streams' labels, keys or positions are pandas' index, and the
            first columns in the other libraries.

        Examples
        --------
        >>> fu.fit_groups([1, 2, 2, 9, 8], by=list("aaabb")).to_frame().round(2)
             estimate  stderr  umed  n
        key
        a        1.90    0.92  1.75  3
        b        8.67    2.60  8.50  2
        """
        labels, shape = self._labels, self._placement.shape(self._grid)
        if isinstance(self._placement, ByKey):
            indexes = [(self._placement.name, self._placement.index)]
        else:
            indexes = tables.stream_indexes(labels, shape)
        columns = self._columns(confidence_level)
        return tables.make_table(indexes, columns, choose_library(library or labels.library))

    def __repr__(self) -> str:
        def show(name: str) -> str:
            style = "{}" if name == "n" else "{:.4g}"
            array = self._shaped(self._flat(name))
            text = np.array2string(
                array, threshold=6, edgeitems=2, separator=", ", formatter={"all": style.format}
            )
            return f"{name}={' '.join(text.split())}"

        fields = map(show, ("estimate", "umed", "n"))
        return f"Fit({', '.join([repr(self.family), *self._estimator.arguments(), *fields])})"
