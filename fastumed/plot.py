"""Pictures of fits, of incidents and of the estimators' properties. They need matplotlib.

Each function draws on the Axes it is given, or on a new figure, and returns the Axes.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import fastumed.theory as theory
from fastumed._api.statistics import ecdf
from fastumed._estimators.base import Method
from fastumed._families import as_family
from fastumed._families.family import Family
from fastumed._families.poisson import Poisson
from fastumed._inputs.adapters import adapt
from fastumed._inputs.libraries import as_numpy
from fastumed._inputs.times import times_of
from fastumed._monitor.history import history_of
from fastumed._monitor.monitor import Monitor
from fastumed._results.fit import Fit
from fastumed._results.plotted import band_of, context_of, exposures_of, first_model_of
from fastumed._scoring.alignment import Trailing
from fastumed._scoring.scorer import Question
from fastumed._scoring.seasons import Slots
from fastumed._util.arguments import as_integer, as_number
from fastumed._util.types import Alternative, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bias", "incidents", "influence", "rootogram", "stream"]

_METHOD_NAMES = {"ql": "quasi-likelihood", "mt": "MT", "mle": "mean"}
_KIND_STYLE: dict[str, Any] = {"color": "C3", "size": "small", "ha": "center", "va": "top"}
_MOST_MIXED = 1000  # exposures in a rootogram's model; more would not change the picture


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fastumed.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _one_stream(x: Any, result: Fit[Any], exposure: Any, rolling: bool) -> tuple[Any, Floats]:
    """The positions and values of a flat x, if `result` is its fit alone."""
    if not isinstance(result, Fit):
        raise TypeError(f"result must be a Fit, not {type(result).__name__}")
    data, shape = adapt(x, exposure), context_of(result).grid.shape
    if isinstance(context_of(result).alignment, Trailing):
        fits = rolling and shape == data.shape
    elif isinstance(context_of(result).alignment, Slots):
        fits = rolling and len(shape) == 1
    else:
        fits = np.prod(shape) == 1
    if len(data.shape) != 1 or not fits:
        kind = "its fixed, rolling or seasonal fit" if rolling else "its fixed fit"
        raise ValueError(
            f"pass one flat stream and {kind}, not x of shape {data.shape} and a fit of "
            f"shape {shape}"
        )
    data.check("omit")
    values, index = data.counts().floats(), data.labels.index(0)
    index = as_numpy(index) if hasattr(index, "type") else index  # as the times of zoned events
    usable = index is not None and (
        index.dtype.kind in "iufM" or (index.dtype == object and times_of(index) is not None)
    )
    positions = index if usable else np.arange(len(values))
    return positions, values


def stream(
    x: Any,
    result: Fit[Any],
    *,
    alpha: float = 1e-4,
    alternative: Alternative = "greater",
    predictive: bool | None = None,
    exposure: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a stream, its baseline, the band of values that pass, and those flagged.

    Parameters
    ----------
    x : array_like
        One flat stream. Its labels, if they are numbers or dates, go on the horizontal axis.
    result : Fit
        Its fixed, rolling or seasonal fit. The baseline is the fitted model's mean.
    alpha, alternative, predictive, exposure
        As for `Fit.outliers`. The band is that of `Fit.thresholds`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> x = [3, 4, 4, 5, 6, 80, 4]
    >>> ax = fu.plot.stream(x, fu.fit(x, "negative-binomial"))
    """
    positions, values = _one_stream(x, result, exposure, rolling=True)
    baseline, lower, upper = band_of(
        result, x, exposure, Question(alternative, predictive, alpha)
    ).T
    flagged = (values < lower) | (values > upper)
    if alternative == "less":
        upper = baseline * 0 + np.nanmax(values, initial=1)

    ax = _axes(ax)
    band = f"passes at {alpha:g}"
    ax.fill_between(positions, lower, upper, step="mid", color="C0", alpha=0.15, lw=0, label=band)
    ax.plot(positions, values, color="0.45", lw=0.5, label="counts")
    ax.plot(positions, baseline, color="C0", lw=1.8, label="baseline")
    label = f"flagged ({flagged.sum():,})"
    ax.plot(positions[flagged], values[flagged], "o", color="C3", ms=4, label=label)
    return _as_time_series(ax, positions)


def incidents(
    x: Any,
    every: Any = None,
    *,
    seasons: Sequence[Any] | None = None,
    alpha: float = 1e-4,
    alternative: Alternative = "two-sided",
    memory: Any = None,
    exposure: Any = None,
    ax: "Axes | None" = None,
    **settings: Any,
) -> "Axes":
    """Draw a stream, what a new `Monitor` expects of it, and the incidents that it finds.

    The band is that of `Monitor.bands`, so a value outside it opens a spike or a dip. A rise or a
    fall may stay within it.

    Parameters
    ----------
    x : array_like or EventCounts
        One stream. Its times, if it has any, go on the horizontal axis.
    every, seasons, alpha, alternative, memory
        As for `Monitor`.
    exposure : array_like, optional
        As for `Monitor.update`.
    ax : matplotlib.axes.Axes, optional
    **settings
        The other keywords of `Monitor`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).poisson([10] * 300 + [16] * 60 + [10] * 100)
    >>> ax = fu.plot.incidents(x, "5min")
    """
    options = {"seasons": seasons, "alpha": alpha, "alternative": alternative, "memory": memory}
    monitor = Monitor(every, **options, **settings)
    positions, counts, expected, low, high, found = history_of(monitor, x, exposure)
    ax = _axes(ax)
    ax.plot(positions, counts, color="0.45", lw=0.5, label="counts")
    ax.plot(positions, expected, color="C0", lw=1.4, label="expected")
    # The band is very wide while the monitor starts, and would flatten the counts.
    largest = max(np.nanmax(counts, initial=1), np.median(np.nan_to_num(high, posinf=0)))
    high = np.minimum(high, 2 * largest)
    ax.fill_between(positions, low, high, color="C0", alpha=0.15, lw=0, label="usual range")
    for kind, start, end in found:
        ax.axvspan(positions[start], positions[end], color="C3", alpha=0.18, lw=0)
        place = (positions[start], 0.98)
        ax.annotate(kind, place, xycoords=("data", "axes fraction"), **_KIND_STYLE)
    starts = [start for _, start, _ in found]
    label = f"incidents ({len(found):,})"
    ax.plot(positions[starts], counts[starts], "o", color="C3", ms=4, label=label)
    ax.set_ylim(-0.03 * largest, 1.12 * largest)
    return _as_time_series(ax, positions)


def _as_time_series(ax: "Axes", positions: Any) -> "Axes":
    if positions.dtype.kind in "MO":
        from matplotlib.dates import ConciseDateFormatter

        zone = getattr(positions[0], "tzinfo", None)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), zone))
    ax.set_ylabel("count")
    ax.margins(x=0.01, y=0.05)
    _legend_above(ax)
    return ax


def _legend_above(ax: "Axes") -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")


def rootogram(
    x: Any, result: Fit[Any], *, bins: int = 60, exposure: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Hang the observed frequencies from the fitted ones, on a square-root scale.

    Under the right model the bars end near zero. Bars that hang below it at both ends and
    stop short in the middle show that the counts vary more than the model allows.

    Parameters
    ----------
    x : array_like
        One flat stream.
    result : Fit
        Its fixed fit.
    bins : int
        The most bars to draw; neighbouring counts are pooled to keep to it. The last
        bar takes all larger counts.
    exposure : array_like, optional
        That of `x`, if the fit had one.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).negative_binomial(2, 0.2, 500)
    >>> ax = fu.plot.rootogram(x, fu.fit(x))
    """
    _, values = _one_stream(x, result, exposure, rolling=False)
    if as_integer("bins", bins) < 2:
        raise ValueError(f"bins must be at least 2, not {bins}")
    exposures = exposures_of(result, x, exposure)
    if exposures is not None:
        values = np.where(exposures > 0, values, np.nan)
    distinct, counts, cdf = ecdf(np.minimum(values, 2.0**62), nan_policy="omit")
    model, theta, parameter = first_model_of(result)
    if not counts.size or np.isnan(theta[0]):
        raise ValueError("x has no values, or result has no estimate; choose another stream")
    if exposures is not None:
        # The model is a mixture, for which evenly spaced ranks of the exposures stand.
        used = np.sort(exposures[~np.isnan(values)])
        mixed = min(len(used), _MOST_MIXED)
        ranks = (np.arange(mixed) + 0.5) * len(used) / mixed
        theta, parameter = model.exposed(theta.repeat(mixed), parameter, used[ranks.astype(int)])
    # The range shows the model and the body of the data, but no far outlier.
    distributions = model.distributions(theta, parameter)
    ends = distributions.thresholds(2e-3, "two-sided").T
    first, last = ends[0].min(), ends[1].max()
    width = 2 * (last - first + 1)
    low, high = distinct[np.searchsorted(cdf, [0.01, 0.98])]
    first, last = max(min(first, low), first - width), min(max(last, high), last + width)
    step = np.ceil((last - first + 1) / (bins - 1))
    edges = np.arange(first, last + step + 1, step)[:bins]
    tails = np.tile(edges, (len(theta), 1))
    distributions.write_pvalues(tails[..., None], "greater", None)
    tails = tails.mean(axis=0)
    expected = np.sqrt(counts.sum() * np.maximum(-np.diff(np.r_[1, tails[1:], 0]), 0))
    places = np.maximum(np.searchsorted(edges, distinct, side="right") - 1, 0)
    observed = np.sqrt(np.bincount(places, counts, len(edges)))

    ax = _axes(ax)
    ax.use_sticky_edges = False
    centres = edges + (step - 1) / 2
    ax.bar(centres, observed, 0.9 * step, expected - observed, color="0.75", label="observed")
    ax.plot(centres, expected, ".-", color="C3", label=f"fitted {type(result.family).__name__}")
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel="count (the end bars take all beyond them)", ylabel="square root of frequency")
    _legend_above(ax)
    return ax


def influence(
    theta: float, family: str | Family = "poisson", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the influence of each count on the umed fit's estimate.

    Parameters
    ----------
    theta : float
    family : str or Family
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = fu.plot.influence(5.0)
    """
    theta = as_number("theta", theta)
    centre = as_number("the family's parameter", theory.g(theta, family))
    counts = np.rint(np.r_[np.linspace(0, 3 * centre + 5, 200), centre + np.arange(-1, 2)])
    counts = np.unique(np.maximum(counts, 0))
    ax = _axes(ax)
    ax.plot(counts, theory.influence(counts, theta, family), ".-", drawstyle="steps-mid")
    ax.axhline(0, color="0.6", lw=0.8)
    ax.set(xlabel="count", ylabel=f"influence on the estimate at {theta:g}")
    return ax


def bias(
    theta: float,
    family: str | Family = "poisson",
    *,
    methods: Sequence[str | Method] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the maximum bias against the share of outliers.

    Parameters
    ----------
    theta : float
    family : str or Family
    methods : sequence, optional
        A curve for each. By default umed, and for Poisson quasi-likelihood and MT too.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = fu.plot.bias(5.0, methods=["umed", fu.Hampel(1)])
    """
    theta = as_number("theta", theta)
    if methods is None:
        methods = ["umed", "ql", "mt"] if isinstance(as_family(family), Poisson) else ["umed"]
    shares = np.linspace(0, 0.35, 36)
    curves = [theory.max_bias(theta, shares, family, method=method) for method in methods]
    ax = _axes(ax)
    for method, curve in zip(methods, curves, strict=True):
        ax.plot(shares, curve, label=_METHOD_NAMES.get(str(method), str(method)))
    ax.set(xlabel="share of outliers", ylabel=f"maximum bias at {theta:g}")
    ax.legend(frameon=False)
    return ax
