"""Polynomials through a function's values, from which kernels read it quickly."""

import numpy as np

from fastumed._util.types import Floats


def chebyshev_nodes(count: int) -> Floats:
    """Points from -1/2 to 1/2 at which interpolation is nearly as good as it can be."""
    return np.polynomial.chebyshev.chebpts1(count) / 2


def coefficients(nodes: Floats, values: Floats) -> Floats:
    """Of the polynomial through each column of `values`, from the lowest power.

    Divided differences round alike for any number of columns, which a matrix solver may not.
    """
    fitted = values.copy()
    for j in range(1, len(nodes)):
        fitted[j:] = np.diff(fitted[j - 1 :], axis=0) / (nodes[j:] - nodes[:-j])[:, None]
    for j in range(len(nodes) - 2, -1, -1):
        fitted[j:-1] -= nodes[j] * fitted[j + 1 :]
    return fitted
