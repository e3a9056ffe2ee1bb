"""The limits and the evidence of the monitor's slow twin, as in simd/distribution.h."""

import math

from fastumed._monitor.settings import CONSTANTS as C

UP, DOWN = 1, -1


def clip(value, low, high):
    return min(max(value, low), high)


def as_mean(count):
    return clip(count, C.LEAST_MEAN, C.LARGEST_COUNT)


def softened(x, mean):
    return (x + C.FEW_EVENTS) / (mean + C.FEW_EVENTS)


def is_beyond(ratio, factor):
    return not 1 / factor <= ratio <= factor


def evidence(x, mean, spread):
    a = (spread - 1) / mean
    of_count = x * math.log(x / mean) if x else 0
    return of_count - (x + 1 / a) * math.log1p(a * (x - mean) / spread)


def upper_limit(mean, spread, threshold):
    return mean + math.sqrt(2 * threshold * mean * spread) + threshold * (2 * spread - 1) / 3


def lower_limit(mean, spread, threshold):
    u = (spread - 0.5) * math.sqrt(2 * threshold / (mean * spread))
    y = min(u * u / 2 + u / (1 + u / 3 + u * u / 10), 60) / 16
    return mean * (spread / (1 + y + y * y / 2) ** 16 - 0.5) / (spread - 0.5)
