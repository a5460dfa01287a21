"""Turning NumPy formulas for time courses into one plain function for a single sample.

Between two hops the CPU's caches go cold, so that each object which a hop touches must be fetched
from memory. Twenty features' formulas are some 400 objects. Traced, they are one run of arithmetic.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partialmethod
from typing import Any

import numpy as np

_FOR_NUMBERS: dict[np.ufunc, Callable[..., Any]] = {np.atan2: math.atan2, np.log: math.log}
_FOR_NUMBERS |= {np.sqrt: math.sqrt, np.minimum: min, np.maximum: max}


class Traced:
    """Stands in for a number, and writes down each operation on it as a line of Python."""

    def __init__(self, name: str, lines: list[str], namespace: dict[str, Any]) -> None:
        self._name, self._lines, self._namespace = name, lines, namespace

    def __repr__(self) -> str:
        return self._name

    def passed_to(self, function: Callable[..., Any], *others: "Traced | float") -> "Traced":
        """Write down a call of a function that cannot be traced, as it branches or has a state."""
        self._namespace[name := f"f{id(function)}"] = function
        return self._apply(f"{name}{(self, *others)}")

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *inputs: Any) -> "Traced":
        return Traced.passed_to(inputs[0], _FOR_NUMBERS[ufunc], *inputs[1:])

    def _apply(self, pattern: str, *other: "Traced | complex") -> "Traced":
        name = f"x{len(self._lines)}"
        self._lines.append(f"{name} = {pattern.format(self, *other)}")
        return Traced(name, self._lines, self._namespace)

    __add__ = __radd__ = partialmethod(_apply, "{0} + {1}")
    __mul__ = __rmul__ = partialmethod(_apply, "{0} * {1}")
    __sub__ = partialmethod(_apply, "{0} - {1}")
    __truediv__ = partialmethod(_apply, "{0} / {1}")
    __rtruediv__ = partialmethod(_apply, "{1} / {0}")
    __abs__ = partialmethod(_apply, "abs({0})")
    conjugate = partialmethod(_apply, "{0}.conjugate()")
    real = property(lambda self: self._apply("{0}.real"))
    imag = property(lambda self: self._apply("{0}.imag"))


def trace(
    formulas: Callable[[Sequence[Any]], Mapping[str, Any]], n_inputs: int
) -> Callable[[Sequence[complex]], dict[str, float]]:
    """Run `formulas` once on stand-ins, and return a function that does the same to numbers."""
    lines, namespace = list[str](), dict[str, Any](inf=math.inf, nan=math.nan)
    results = formulas([Traced(f"inputs[{k}]", lines, namespace) for k in range(n_inputs)])
    # Names are the user's text, and so stay out of the source.
    namespace |= {f"name{k}": name for k, name in enumerate(results)}
    items = ", ".join(f"name{k}: {value}" for k, value in enumerate(results.values()))
    exec("\n ".join(["def traced(inputs):", *lines, f"return {{{items}}}"]), namespace)
    traced: Callable[[Sequence[complex]], dict[str, float]] = namespace["traced"]
    return traced
