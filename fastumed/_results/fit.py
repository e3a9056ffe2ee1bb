"""The result of a fit."""

from typing import Any, Literal, NamedTuple

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._inputs.labels import Labels
from fastumed._inputs.native import choose_library
from fastumed._results import record, scores, tables
from fastumed._results.aligned import Aligned
from fastumed._results.parameter import stream_exposure
from fastumed._results.placement import ONE_STREAM, ByKey, Placement
from fastumed._results.scoring import Scorer
from fastumed._streams.base import Grid
from fastumed._streams.cells import umeds_of
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, Array, Floats


def _level(alpha: float) -> float:
    return as_probability("alpha", alpha)


class ConfidenceInterval(NamedTuple):
    low: Any
    high: Any


class Thresholds(NamedTuple):
    low: Any
    high: Any


class Fit:
    """The fitted model of each stream, as the ``fit`` functions return it.

    Each field has a value for each stream: a scalar for one stream, and labelled if
    the input was. All but `estimate` are computed when asked for. Arrays are read-only.
    A `Fit` holds none of the data, and pickles.

    Examples
    --------
    >>> result = fu.fit([[0, 4], [1, 6], [0, 5], [90, 5]])
    >>> result
    Fit(Poisson(), estimate=[0.6931, 5.162], umed=[0.5, 5], n=[4, 4])
    >>> result.stderr.round(2)
    array([0.5 , 1.32])
    """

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
        Fit.__init__(self, record.solution_of(state), *setting)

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

    def _scorer(self, workers: int | None, progress: bool, *question: Any) -> Scorer:
        runner = Runner(self._workers if workers is None else workers, progress)
        return Scorer(self._estimator, self._solution, runner, *question)

    def _check_exposure(self, exposure: Any) -> None:
        if self._estimator.exposed and exposure is None:
            raise ValueError(
                "this fit was made with exposure, so pass the new values' as exposure="
            )
        if exposure is not None and not self._estimator.exposed:
            raise ValueError("this fit was made without exposure; drop exposure=, or fit with it")

    def _align(self, x: Any, by: Any, offsets: Any, exposure: Any, start: Any = None) -> Aligned:
        self._check_exposure(exposure)
        placement = self._placement if start is None else self._placement.starting(start)
        aligned = placement.align(x, by, offsets, self._grid, self._labels)
        if exposure is None:
            return aligned
        return aligned.exposed(exposure, self._estimator.family._exposure == "trials")

    def pvalues(
        self,
        x: Any,
        alternative: Alternative = "greater",
        *,
        predictive: bool = False,
        exposure: Any = None,
        by: Any = None,
        offsets: Any = None,
        start: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Any:
        """The chance, under its stream's model, of a value as extreme as each of `x`.

        Parameters
        ----------
        x : array_like
            Counts laid out like the fitted data, with any length along the stream axis,
            or with none for one value a stream. Labelled streams are matched by label. For
            a rolling fit `x` has the fitted length, and each value meets the window that
            ends just before it. The same shape holds for a seasonal fit with cycles.
        alternative : {"greater", "less", "two-sided"}
            ``P(X >= x)``, ``P(X <= x)``, or twice the smaller of them and at most 1.
        predictive : bool
            Allow for the error of the fit. Without this the fitted model is taken as true,
            so p-values are too small on short streams, and 0 after a stream of zeros.
        exposure : array_like, optional
            That of `x`, as for `fit`. It is needed exactly if the fit had one.
        by : array_like, optional
            For a grouped fit, the key of each value.
        offsets : array_like, optional
            For a ragged fit, where each stream starts in a flat `x`.
        start : int, optional
            For a seasonal fit without cycles and an `x` without times, the position of its first
            value, counted from the first fitted one. The default is 0.
        workers : int, optional
            The number of threads; by default the fit's.
        progress : bool
            Show a progress bar, which needs tqdm.

        Returns
        -------
        array_like
            Shaped and labelled like `x`. It is NaN for a missing or masked value, a key or
            label that the fit never saw, and a stream without an estimate.

        Examples
        --------
        >>> result = fu.fit([3, 4, 4, 5, 6, 80])
        >>> print(*(f"{p:.2g}" for p in result.pvalues([5, 80])))
        0.5 5e-68
        >>> print(fu.fit([0] * 30).pvalues(1, predictive=True).round(3))
        0.016
        """
        scorer = self._scorer(workers, progress, alternative, predictive)
        return scores.pvalues(scorer, self._align(x, by, offsets, exposure, start))

    def outliers(
        self,
        x: Any,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool = False,
        exposure: Any = None,
        by: Any = None,
        offsets: Any = None,
        start: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Flag the values whose p-value is at most `alpha`, for much less than `pvalues` costs.

        Parameters
        ----------
        x : array_like
            As for `pvalues`. It may be sparse, and then so is the result.
        alpha : float
            The share of values to flag when the model is right.
        alternative, predictive, exposure, by, offsets, start, workers, progress
            As for `pvalues`.

        Returns
        -------
        array_like of bool
            Shaped and labelled like `x`; False where the p-value is NaN.

        Examples
        --------
        >>> x = [3, 4, 4, 5, 6, 80]
        >>> fu.fit(x).outliers(x)
        array([False, False, False, False, False,  True])
        """
        scorer = self._scorer(workers, progress, alternative, predictive, _level(alpha))
        return scores.outliers(scorer, self._align(x, by, offsets, exposure, start))

    def flagged(
        self,
        x: Any,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        library: Literal["pandas", "polars", "pyarrow"] | None = None,
        predictive: bool = False,
        exposure: Any = None,
        by: Any = None,
        offsets: Any = None,
        start: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Any:
        """A table of the values that `outliers` flags, by stream and then by position.

        Parameters
        ----------
        x, alpha, alternative
            As for `outliers`. A sparse `x` stays sparse, and a Dask array is computed.
        library : {"pandas", "polars", "pyarrow"}, optional
            By default that of `x`, or else as for `to_frame`.
        predictive, exposure, by, offsets, start, workers, progress
            As for `pvalues`.

        Returns
        -------
        DataFrame or Table
            Its first columns are the stream's labels or position, and the value's time or
            position. Then come ``count``, the fitted model's mean as ``expected``, and
            ``pvalue``.

        Examples
        --------
        >>> x = [[3, 4, 4, 5, 6, 20], [0, 1, 0, 0, 1, 0]]
        >>> fu.fit(x, axis=1).flagged(x, predictive=True).round(6)
           stream  position  count  expected   pvalue
        0       0         5     20  4.670909  0.00001
        """
        scorer = self._scorer(workers, progress, alternative, predictive, _level(alpha))
        aligned = self._align(x, by, offsets, exposure, start)
        chosen = choose_library(library or aligned.data.labels.library or self._labels.library)
        return scores.flagged(scorer, aligned, chosen)

    def thresholds(
        self,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool = False,
        exposure: Any = None,
    ) -> Thresholds:
        """The limits for an alerting rule: a value is flagged when it lies outside them.

        Parameters
        ----------
        alpha, alternative, predictive
            As for `outliers`.
        exposure : float or array_like, optional
            The new value's: one number, or one for each stream. For a fit of one stream, an
            array gives the limits at each of its entries.

        Returns
        -------
        low, high
            A named tuple of two fields shaped like `estimate`. A value is flagged exactly
            when it is under ``low`` or over ``high``. A side that is not tested has 0 or
            infinity, and a stream without an estimate has NaN. A rolling fit's limits are
            for the value after each window.

        Examples
        --------
        >>> low, high = fu.fit([30, 24, 28, 35, 900]).thresholds(1e-4, "two-sided")
        >>> print(low, high)
        11.0 54.0
        """
        self._check_exposure(exposure)
        scorer = self._scorer(None, False, alternative, predictive, _level(alpha))
        if exposure is None:
            return Thresholds(*self._ends(scorer.thresholds().T))
        labels, own = stream_exposure(
            exposure, self._grid, self._labels, self._placement, scorer.counts_trials
        )
        if labels is None:
            return Thresholds(*self._ends(scorer.limits_at(np.arange(len(own)), own).T))
        limits = scorer.limits_at(np.zeros(own.size, np.int64), own.ravel()).T
        return Thresholds(*map(labels.attach, limits.reshape(2, *own.shape), Thresholds._fields))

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
