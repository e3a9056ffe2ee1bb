"""What a user's type checker must see. mypy checks this file; nothing runs it."""

from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import fastumed as fu


def results_of_arrays_are_arrays(x: NDArray[np.int64], counts: fu.EventCounts) -> None:
    result = fu.fit(x, "negative-binomial", axis=1)
    assert_type(result.estimate, NDArray[np.float64])
    assert_type(result.pvalues(x, predictive=False), NDArray[np.float64])
    assert_type(result.outliers(x, 1e-3), NDArray[np.bool_])
    assert_type(result.thresholds().high, NDArray[np.float64])
    assert_type(fu.fit_rolling([1, 2], 2).stderr, NDArray[np.float64])
    assert_type(fu.fit(counts).estimate, Any)
    fu.fit(x, axes=1)  # type: ignore[call-overload]
