"""The result of a fit, and how it scores new values."""

from typing import Any, Literal, NamedTuple

import numpy as np

from fastumed._inputs.native import choose_library
from fastumed._results import scores
from fastumed._results.aligned import Aligned
from fastumed._results.fields import Fields
from fastumed._results.parameter import stream_exposure
from fastumed._results.scoring import Scorer
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative


def _level(alpha: float) -> float:
    return as_probability("alpha", alpha)


class Thresholds(NamedTuple):
    low: Any
    high: Any


class Fit(Fields):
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
        library: Literal["pandas", "polars", "pyarrow", "numpy"] | None = None,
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
        >>> fu.fit(x, axis=1).flagged(x, predictive=True).round(6)
           stream  position  count  expected   pvalue
        0       0         5     20  4.670909  0.00001
        """
        scorer = self._scorer(workers, progress, alternative, predictive, _level(alpha))
        aligned = self._align(x, by, offsets, exposure, start)
        chosen = choose_library(
            library or aligned.data.labels.library or self._labels.library, "numpy"
        )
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
