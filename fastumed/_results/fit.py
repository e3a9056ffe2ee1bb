"""The result of a fit: its estimates and their errors, and the scores that it gives new values."""

from collections.abc import Sequence
from typing import Any, Generic, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np

from fastumed._estimators.solution import Solution
from fastumed._families.family import Family, with_estimated
from fastumed._inputs.base import Input
from fastumed._inputs.labels import indexed_table
from fastumed._inputs.libraries import choose_library
from fastumed._inputs.units import PERIOD, in_numbers
from fastumed._results import record, tables
from fastumed._results.record import FitContext
from fastumed._scoring import passes
from fastumed._scoring.alignment import ONE_STREAM, ByKey, NewValues, Request
from fastumed._scoring.per_stream import stream_exposure
from fastumed._scoring.periods import lengths_along
from fastumed._scoring.scorer import Question, Scorer
from fastumed._streams.cells import N, umeds_of
from fastumed._streams.unanswered import warn_once
from fastumed._util.arguments import as_probability
from fastumed._util.durations import DAY
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, Array, Container, Field, Flags, Floats, Library


class ConfidenceInterval(NamedTuple, Generic[Field]):
    """The ends of each stream's interval, as `Fit.confidence_interval` returns them.

    It is a named tuple of ``low`` and ``high``, which are shaped like the fit's estimate.

    Examples
    --------
    >>> interval = fu.fit([3, 4, 4, 5], "poisson").confidence_interval()
    >>> print(isinstance(interval, fu.ConfidenceInterval), interval.low.round(1))
    True 2.3
    """

    low: Field
    high: Field


class Thresholds(NamedTuple, Generic[Field]):
    """The least and the greatest value that pass, as `Fit.thresholds` returns them.

    It is a named tuple of ``low`` and ``high``, which are shaped like the fit's estimate.

    Examples
    --------
    >>> thresholds = fu.fit([3, 4, 4, 5], "poisson").thresholds()
    >>> print(isinstance(thresholds, fu.Thresholds), thresholds.high)
    True 17.0
    """

    low: Field
    high: Field


class _Options(TypedDict, total=False):
    """The keywords of the scoring methods, for type checkers."""

    predictive: bool | None
    exposure: Any
    by: Any
    offsets: Any
    start: int | None
    workers: int | None
    progress: bool


class Fit(Generic[Field]):
    """The fitted model of each stream, as the ``fit`` functions return it.

    Each field has a value for each stream: a scalar for one stream, and labelled if
    the input was. All but `estimate` are computed when asked for. Arrays are read-only.
    A `Fit` pickles, and never refers to the caller's data.

    Intervals, p-values, flags and thresholds need a fit whose family was named.

    Examples
    --------
    >>> result = fu.fit([[0, 4], [1, 6], [0, 5], [90, 5]])
    >>> result
    Fit(Poisson(), estimate=[0.6931, 5.162], umed=[0.5, 5], n=[4, 4])
    >>> result.stderr.round(2)
    array([0.5 , 1.32])
    """

    def __init__(self, solution: Solution, context: FitContext) -> None:
        self._solution = solution
        self._fields: dict[str, Array] = {}
        self._take_context(context)

    def _take_context(self, context: FitContext) -> None:
        self._context, self._estimator, self._workers = context, context.estimator, context.workers
        self._grid, self._labels, self._alignment = context.grid, context.labels, context.alignment

    def __getstate__(self) -> record.Record:
        return record.context_record(self._context) | record.solution_record(self._solution)

    def __setstate__(self, state: record.Record) -> None:
        state = record.upgraded(state)
        Fit.__init__(self, record.solution_of(state), record.context_of(state))

    def _flat(self, name: str) -> Array:
        """Return a field in the order of the grid. Those that cost work are kept."""
        if name in ("estimate", "dispersion", "correlation"):
            solution = self._solution.complete()
            return (
                solution.estimate
                if name == "estimate"
                else np.broadcast_to(solution.parameter, solution.cells.size)
            )
        if name not in self._fields:
            if name == "stderr":
                flat = self._estimator.stderr(self._solution.complete(), Runner(self._workers))
            elif name == "umed":
                flat = self._solution.cells.read(umeds_of, float)
            else:
                flat = self._solution.cells.read(lambda cells: cells[:, N], np.int64)
            self._fields[name] = flat
        return self._fields[name]

    def _shaped(self, flat: Array) -> Array:
        array = self._grid.unflatten(flat).reshape(self._alignment.shape(self._grid))
        array.flags.writeable = False  # later answers are computed from it
        return array

    def _field(self, name: str) -> Any:
        return self._labels.attach(self._shaped(self._flat(name)), name)

    @property
    def estimate(self) -> Field:
        """The rate, mean or probability that the family calls theta; NaN without an answer.

        For a fit with exposure, it is for one unit of that.

        Examples
        --------
        >>> fu.fit([[0, 4], [1, 6], [0, 5]]).estimate.round(2)
        array([0.41, 5.16])
        """
        if self._alignment is ONE_STREAM:
            return self._solution.estimate[0]
        return self._field("estimate")

    @property
    def umed(self) -> Field:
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
        >>> print(fu.fit([1, np.nan, 3]).n)
        2
        """
        return self._field("n")

    @property
    def stderr(self) -> Field:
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
        return self._alignment.keys if isinstance(self._alignment, ByKey) else None

    @property
    def family(self) -> Family:
        """The family, with the dispersions or correlations if they were estimated.

        Examples
        --------
        >>> fu.fit([3, 4, 4, 5], "negative-binomial").family
        NegativeBinomial(dispersion=0)
        """
        family, model = self._estimator.family, self._estimator.model
        if not model.unknown:
            return family
        parameter = self._solution.complete().parameter
        if not parameter.ndim:
            return with_estimated(family, parameter, None)
        parameter = self._shaped(parameter)
        return with_estimated(
            family, parameter, self._labels.attach(parameter, model.parameter_name)
        )

    @property
    def distribution(self) -> Any:
        """The fitted model, as a frozen SciPy distribution that broadcasts across streams.

        Examples
        --------
        >>> print(fu.fit([1, 2, 2, 70]).distribution.ppf(0.99))
        6.0
        """
        parameter = self._solution.complete().parameter
        parameter = self._shaped(parameter) if parameter.ndim else parameter
        return self._estimator.model.frozen(self._shaped(self._solution.estimate)[()], parameter)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        method: Literal["exact", "asymptotic"] | None = None,
    ) -> ConfidenceInterval[Field]:
        """An interval for each estimate. It covers sampling error, not contamination bias.

        Parameters
        ----------
        confidence_level : float
            Strictly between 0 and 1.
        method : {"exact", "asymptotic"}, optional
            The exact interval inverts the distribution of umed, and covers at least as
            often as it says. The asymptotic one is the estimate plus and minus a multiple
            of `stderr`, and covers too seldom at low rates. The default is the exact one
            where it exists: for ``method="umed"`` without exposure, unless the dispersion is
            estimated for each stream. For those, and for ``"reweighted"``, the default is the
            exact interval of a mean, on as many events as the fit is worth.

        Returns
        -------
        low, high
            A named tuple of two fields shaped like `estimate`.

        Examples
        --------
        >>> low, high = fu.fit([0] * 20, "poisson").confidence_interval()
        >>> print(f"{low:.5f} {high:.5f}")
        0.00000 0.18444
        """
        return ConfidenceInterval(*self._ends(self._interval(confidence_level, method)))

    def _interval(self, confidence_level: float, method: str | None) -> Floats:
        level = as_probability("confidence_level", confidence_level)
        self._estimator.check_interval(method)
        return self._estimator.interval(
            self._solution.complete(), level, method, Runner(self._workers)
        )

    def _ends(self, rows: Any) -> list[Any]:
        shape = self._alignment.shape(self._grid)
        return [
            self._labels.attach(
                self._grid.unflatten(np.ascontiguousarray(row)).reshape(shape), name
            )
            for row, name in zip(rows, ("low", "high"), strict=True)
        ]

    def to_frame(
        self,
        confidence_level: float | None = None,
        *,
        library: Library | None = None,
    ) -> Any:
        """A table with a row for each stream.

        Parameters
        ----------
        confidence_level : float, optional
            Adds the columns ``low`` and ``high``.
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            By default the input's, or else the first of these that is installed.

        Returns
        -------
        DataFrame or Table
            With ``estimate``, ``stderr``, ``umed`` and ``n``, and ``dispersion`` or
            ``correlation`` if it was estimated. The streams' labels, keys or positions are
            pandas' index, and the first columns in the other libraries.

        Examples
        --------
        >>> fu.fit_groups([1, 2, 2, 9, 8], by=list("aaabb")).to_frame().round(2)
             estimate  stderr  umed  n
        key
        a        1.90    0.92  1.75  3
        b        8.67    2.60  8.50  2
        """
        labels, shape = self._labels, self._alignment.shape(self._grid)
        if isinstance(self._alignment, ByKey):
            indexes = [(self._alignment.name, self._alignment.index)]
        else:
            indexes = tables.stream_indexes(labels, shape)
        columns = columns_of(self, confidence_level)
        return indexed_table(indexes, columns, choose_library(library, labels.library))

    def __repr__(self) -> str:
        def show(name: str) -> str:
            style = "{}" if name == "n" else "{:.4g}"
            array = self._shaped(self._flat(name))
            text = np.array2string(
                array, threshold=6, edgeitems=2, separator=", ", formatter={"all": style.format}
            )
            return f"{name}={' '.join(text.split())}"

        fields = map(show, ("estimate", "umed", "n"))
        method = repr(self._estimator.method)
        chosen = [] if method == "'umed'" else [f"method={method}"]
        return f"Fit({', '.join([repr(self.family), *chosen, *fields])})"

    def _scorer(
        self, question: Question, workers: int | None = None, progress: bool = False
    ) -> Scorer:
        runner = Runner(self._workers if workers is None else workers, progress)
        return Scorer(self._estimator, self._solution, question, runner)

    def _new_exposure(
        self, exposure: Any, x: Input | None = None, along: Sequence[int] = ()
    ) -> Any:
        """Return that of new values in the fit's unit. By default it is their periods' lengths."""
        is_for_periods = self._context.unit == PERIOD
        if exposure is None and (is_for_periods or not self._estimator.exposed):
            lengths = x and lengths_along(x, along, self._estimator.model)
            return 1.0 if lengths is None and is_for_periods else lengths
        if exposure is None:
            raise ValueError(
                "this fit was made with exposure, so pass the new values' as exposure="
            )
        if not self._estimator.exposed:
            raise ValueError("this fit was made without exposure; drop exposure=, or fit with it")
        return in_numbers(exposure, self._context.unit)[0]

    def _align(self, request: Request, runner: Runner | None = None) -> NewValues:
        """Finds each new value's stream, and warns if x was counted in other periods."""
        new = self._alignment.align(request, self._grid, self._labels)
        if (exposure := self._new_exposure(request.exposure, new.data, new.along)) is not None:
            new = new.exposed(exposure, self._estimator.model.counts_trials, runner)
        ours = self._context.step if request.exposure is None else None
        theirs = new.data.step(new.along[0]) if ours and len(new.along) == 1 else None
        if not theirs or theirs == ours:
            return new
        # Times that are 7 hours apart are a sample of the counts, and not a way to count them.
        if new.data.every or DAY % theirs.usual == 0 or theirs.usual >= DAY:
            warn_once(
                [
                    f"x has a step of {theirs}, but the fit's counts had one of {ours}. Count x in "
                    "the same periods, or fit and score with the periods' lengths as exposure"
                ]
            )
        return new

    @overload
    def pvalues(
        self, x: Container, alternative: Alternative = ..., **options: Unpack[_Options]
    ) -> Any: ...
    @overload
    def pvalues(
        self, x: object, alternative: Alternative = ..., **options: Unpack[_Options]
    ) -> Floats: ...
    def pvalues(
        self,
        x: Any,
        alternative: Alternative = "greater",
        *,
        predictive: bool | None = None,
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
        predictive : bool, optional
            Whether to allow for the error of the fit, as every built-in family does by default.
            False takes the fitted model as true, so p-values are too small on short streams,
            and 0 after a stream of zeros.
        exposure : array_like, optional
            That of `x`, as for `fit`. It is needed exactly if the fit was given one.
        by : array_like or table, optional
            For a grouped fit, the key of each value. A table's columns are matched by name.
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
        >>> result = fu.fit([3, 4, 4, 5, 6, 80], "poisson")
        >>> print(*(f"{p:.2g}" for p in result.pvalues([5, 80])))
        0.51 1.9e-38
        >>> print(fu.fit([0] * 30, "poisson").pvalues(1).round(3))
        0.016
        """
        scorer = self._scorer(Question(alternative, predictive), workers, progress)
        return passes.pvalues(
            scorer, self._align(Request(x, exposure, by, offsets, start), scorer.runner)
        )

    @overload
    def outliers(
        self,
        x: Container,
        alpha: float = ...,
        alternative: Alternative = ...,
        **options: Unpack[_Options],
    ) -> Any: ...
    @overload
    def outliers(
        self,
        x: object,
        alpha: float = ...,
        alternative: Alternative = ...,
        **options: Unpack[_Options],
    ) -> Flags: ...
    def outliers(
        self,
        x: Any,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool | None = None,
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
        >>> fu.fit(x, "negative-binomial").outliers(x)
        array([False, False, False, False, False,  True])
        """
        scorer = self._scorer(Question(alternative, predictive, alpha), workers, progress)
        return passes.outliers(
            scorer, self._align(Request(x, exposure, by, offsets, start), scorer.runner)
        )

    def flagged(
        self,
        x: Any,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        library: Library | None = None,
        predictive: bool | None = None,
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
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            By default that of `x`, or else as for `to_frame`. NumPy's table is a record array.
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
        >>> fu.fit(x, "poisson", axis=1).flagged(x).round(6)
           stream  position  count  expected   pvalue
        0       0         5     20  4.670909  0.00001
        """
        scorer = self._scorer(Question(alternative, predictive, alpha), workers, progress)
        new = self._align(Request(x, exposure, by, offsets, start), scorer.runner)
        chosen = choose_library(library, new.data.labels.library or self._labels.library)
        return passes.flagged(scorer, new, chosen)

    def thresholds(
        self,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool | None = None,
        exposure: Any = None,
    ) -> Thresholds[Field]:
        """The limits for an alerting rule: a value is flagged when it lies outside them.

        Parameters
        ----------
        alpha, alternative, predictive
            As for `outliers`.
        exposure : float or array_like, optional
            The new value's: one number, or one for each stream. For a fit of one stream, an
            array gives the limits at each of its entries. For a rolling or seasonal fit, a flat
            one lies along time.

        Returns
        -------
        low, high
            A named tuple of two fields shaped like `estimate`. A value is flagged exactly
            when it is under ``low`` or over ``high``. A side that is not tested has 0 or
            infinity, and a stream without an estimate has NaN. A rolling fit's limits are
            for the value after each window.

        Examples
        --------
        >>> low, high = fu.fit([30, 24, 28, 35, 900], "poisson").thresholds(1e-4, "two-sided")
        >>> print(low, high)
        10.0 58.0
        """
        exposure = self._new_exposure(exposure)
        scorer = self._scorer(Question(alternative, predictive, alpha))
        if exposure is None:
            return Thresholds(*self._ends(scorer.thresholds().T))
        labels, exposures = stream_exposure(
            exposure, self._grid, self._labels, self._alignment, scorer.counts_trials
        )
        if labels is None:
            return Thresholds(*self._ends(scorer.limits_at(np.arange(len(exposures)), exposures).T))
        limits = scorer.limits_at(np.zeros(exposures.size, np.int64), exposures.ravel()).T
        return Thresholds(
            *map(labels.attach, limits.reshape(2, *exposures.shape), Thresholds._fields)
        )


# What the long tables ask of a fit, besides its public members.


def columns_of(result: Fit[Any], confidence_level: float | None) -> dict[str, Array]:
    """Return the numeric columns of its table."""
    ends = {}
    if confidence_level is not None:
        ends["low"], ends["high"] = result._interval(confidence_level, None)
    return {
        name: result._grid.unflatten(ends[name] if name in ends else result._flat(name)).flatten()
        for name in tables.column_names(result._estimator, confidence_level)
    }


def hits_of(
    result: Fit[Any], new: NewValues, exposure: Any, question: Question, runner: Runner
) -> passes.Hits:
    """Return the flagged values among some flat ones, in their order."""
    if exposure is not None:
        new = new.exposed(exposure, result._estimator.model.counts_trials, runner)
    scorer = Scorer(result._estimator, result._solution, question, runner)
    return passes.joined(passes.Pass(scorer, new).hits(), 1)
