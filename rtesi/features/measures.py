"""The formula of each kind of feature.

A measure takes whole time courses, as arrays. For a stream's single samples it is traced, so it
may use only the operations that `Traced` has.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from rtesi.arrays import Analytic, Floats
from rtesi.config.features import FREQUENCY_WINDOW, Feature
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.features.tracing import Traced

TINY = 1e-100

_EMPTY: tuple[float, complex] = 1.0, 0.0

Measure = Callable[[Sequence[Any], Mapping[str, Any]], Any]
"""Gives a feature's value, from all analytic signals and the values of the features before it."""
NewAverage = Callable[[float], "MovingAverage"]
"""Makes an average with this time constant, in seconds."""


class MovingAverage:
    """An exponential average that begins as a plain mean, so that it does not start from zero."""

    def __init__(self, seconds: float) -> None:
        self._least = -math.expm1(-1 / (seconds * OUTPUT_SFREQ))
        self.state = _EMPTY

    def update(self, value: Any) -> Any:
        """Take a traced sample, or start afresh with a time course."""
        return value.passed_to(self._add) if isinstance(value, Traced) else self._start_with(value)

    @property
    def state(self) -> tuple[float, complex]:
        """All that it remembers, which can be put back later."""
        return self._rate, self._mean

    @state.setter
    def state(self, state: tuple[float, complex]) -> None:
        self._rate, self._mean = state

    def _add(self, value: Any) -> Any:
        rate = self._rate
        self._mean = mean = (1 - rate) * self._mean + rate * value
        if rate > self._least:
            self._rate = max(self._least, rate / (1 + rate))
        return mean

    def _start_with(self, course: Any) -> Any:
        if not len(course):
            self.state = _EMPTY
            return course
        rates = np.maximum(self._least, 1 / np.arange(1, len(course) + 2))
        # The recursion is a bidiagonal system. Importing scipy.signal would slow every start.
        bands = np.array([np.ones(len(course)), rates[1:] - 1])
        means = solve_banded((1, 0), bands, rates[:-1] * course, check_finite=False)
        self.state = float(rates[-1]), means[-1].item()
        return means


def measures_of(
    feature: Feature, rows: list[int], new: NewAverage = MovingAverage
) -> list[Measure]:
    """Return a measure for each of a feature's values. `rows` index its analytic signals.

    An average with a time constant of half a `window` smooths as much as that plain window.
    """
    measure: Measure
    match feature.kind:
        case "phase":
            both: list[Measure] = [lambda z, _: _angle(z[rows[0]]), lambda z, _: abs(z[rows[0]])]
            if feature.is_adaptive:
                return [*both, _certainty(rows[2]), _frequency(rows, feature.band, new)]
            return both
        case "band_power":
            measure = _band_power(rows, len(feature.rois))
        case "relative_power":
            measure = _relative_power(rows, feature.window, new)
        case "slow_potential":
            measure = _mean_current(rows)
        case "ratio":
            measure = _ratio(*feature.operands)
        case "asymmetry":
            measure = _asymmetry(*feature.operands)
        case "phase_locking":
            measure = _phase_locking(rows, feature.window, new)
        case _:
            measure = _coherence(rows, feature.window, feature.kind != "coherence", new)
    return [_smoothed(measure, feature.smoothing, new) if feature.smoothing else measure]


def run_measures(measures: Mapping[str, Measure], signals: Sequence[Analytic]) -> dict[str, Floats]:
    """Run measures on analytic signals, and return each value's time course."""
    courses: dict[str, Floats] = {}
    for name, measure in measures.items():
        courses[name] = measure(signals, courses)
    return courses


def _angle(z: Any) -> Any:
    return np.atan2(z.imag, z.real)


def _square(z: Any) -> Any:
    size = abs(z)
    return size * size


def _clipped(value: Any, low: float, high: float) -> Any:
    return np.minimum(np.maximum(value, low), high)


def _certainty(row: int) -> Measure:
    """Give the expected cosine of the phase's error, from the signal over its RMS error."""

    def measure(z: Sequence[Any], _: Mapping[str, Any]) -> Any:
        ratio = _square(z[row])
        # Within 0.01 of the Bessel functions that a complex Gaussian error gives.
        return np.sqrt(ratio / (ratio + 0.5 + 0.773 / (1 + ratio + ratio * ratio)))

    return measure


def _frequency(rows: list[int], band: tuple[float, ...], new: NewAverage) -> Measure:
    """Give the phase's mean advance from sample to sample, weighted by the amplitude.

    A forecast's own advance would lean towards the frequency that the baseline had.
    """
    (now, before), average = rows[:2], new(FREQUENCY_WINDOW / 2).update

    def measure(z: Sequence[Any], _: Mapping[str, Any]) -> Any:
        advance = average(z[now] * z[before].conjugate() / (abs(z[before]) + TINY))
        return _clipped(OUTPUT_SFREQ / math.tau * _angle(advance), *band)

    return measure


def _mean_current(rows: list[int]) -> Measure:
    return lambda z, _: sum(z[row].real for row in rows) / len(rows)


def _relative_power(rows: list[int], window: float, new: NewAverage) -> Measure:
    both = new(window / 2).update
    part, whole = _band_power(rows[: len(rows) // 2], 1), _band_power(rows[len(rows) // 2 :], 1)

    def measure(z: Sequence[Any], values: Mapping[str, Any]) -> Any:
        powers = both(part(z, values) + 1j * whole(z, values))  # two averages in one call
        return _clipped(powers.real / (powers.imag + TINY), 0.0, 1.0)

    return measure


def _band_power(rows: list[int], n_areas: int) -> Measure:
    return lambda z, _: 0.5 / n_areas * sum((_square(z[row]) for row in rows), 0.0)


def _ratio(numerator: str, denominator: str) -> Measure:
    return lambda _, values: (values[numerator] + TINY) / (values[denominator] + TINY)


def _asymmetry(left: str, right: str) -> Measure:
    return lambda _, values: np.log((values[right] + TINY) / (values[left] + TINY))


def _phase_locking(rows: list[int], window: float, new: NewAverage) -> Measure:
    one, other, average = rows[0], rows[-1], new(window / 2).update

    def measure(z: Sequence[Any], _: Mapping[str, Any]) -> Any:
        product = z[one] * z[other].conjugate()
        return abs(average(product / (abs(product) + TINY)))

    return measure


def _coherence(rows: list[int], window: float, is_imaginary: bool, new: NewAverage) -> Measure:
    one, other, cross, both = rows[0], rows[-1], new(window / 2).update, new(window / 2).update

    def measure(z: Sequence[Any], _: Mapping[str, Any]) -> Any:
        product = cross(z[one] * z[other].conjugate())
        powers = both(_square(z[one]) + 1j * _square(z[other]))  # two averages in one call
        norm = powers.real * powers.imag + TINY * TINY
        return product.imag / np.sqrt(norm) if is_imaginary else _square(product) / norm

    return measure


def _smoothed(measure: Measure, seconds: float, new: NewAverage) -> Measure:
    average = new(seconds).update
    return lambda z, values: average(measure(z, values))
