"""Z-scores and percentiles: a feature against its own values during the calibration."""

from bisect import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from rtesi.arrays import Floats
from rtesi.config.features import Feature
from rtesi.features.measures import TINY
from rtesi.features.tracing import Traced

Scale = Callable[[Traced], Traced | float]

_SKEWED = ("band_power", "ratio")
_RANKS = 1000
_TAIL = 10  # percent at either end
_TAIL_SLOPE = 3.5  # joins a normal distribution's percentiles with no kink


def scale_of(feature: Feature, baseline: Floats | None) -> Scale:
    """Return a feature's scale. With no baseline it is constant, and so moves no feedback."""
    if baseline is None:
        return lambda _: 50.0 if feature.scale == "percentile" else 0.0

    def unskewed(values: Any) -> Any:
        return np.log(values + TINY) if feature.kind in _SKEWED else values

    if feature.scale == "percentile" and feature.is_adaptive:
        percentile = _open_percentile(unskewed(baseline))
        return lambda value: unskewed(value).passed_to(percentile)
    if feature.scale == "percentile":
        ranks = np.quantile(baseline, (np.arange(_RANKS) + 0.5) / _RANKS).tolist()
        return lambda value: value.passed_to(lambda number: 100 * bisect(ranks, number) / _RANKS)
    usual = unskewed(baseline)
    mean, deviation = float(usual.mean()), float(usual.std()) + 1e-9
    return lambda value: (unskewed(value) - mean) / deviation


def _open_percentile(baseline: Floats) -> Callable[[float], float]:
    """Return a percentile whose tails near 0 and 100, and never reach them.

    A rank ends at the baseline's largest value, and a learner soon lives beyond that.
    """
    knots = np.percentile(baseline, np.arange(_TAIL, 100 - _TAIL + 1)).tolist()
    slope = _TAIL_SLOPE / (float(baseline.std()) + TINY)

    def scale(value: float) -> float:
        rank = bisect(knots, value)
        if rank == 0:
            return float(_TAIL / (1 + slope * (knots[0] - value)) ** 0.5)
        if rank == len(knots):
            return float(100 - _TAIL / (1 + slope * (value - knots[-1])) ** 0.5)
        return float(_TAIL + rank - (knots[rank] - value) / (knots[rank] - knots[rank - 1]))

    return scale
