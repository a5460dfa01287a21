"""Turning NumPy formulas for time courses into one plain function for a single sample.

Between two hops the CPU's caches go cold, so that each object which a hop touches must be fetched
from memory. Twenty features' formulas are hundreds of objects, and traced they are one function.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partialmethod
from typing import Any

import numpy as np

_FOR_NUMBERS: dict[np.ufunc, Any] = {np.atan2: math.atan2, np.log: math.log, np.sqrt: math.sqrt}
_CHOICES = {np.minimum: "{} if {} > {} else {}", np.maximum: "{} if {} < {} else {}"}
_LONGEST = 200  # characters of an expression: Python allows only so many nested brackets


class Traced:
    """Stands in for a number. Each operation on it adds a step to a shared list."""

    def __init__(self, steps: list["Traced"], pattern: str, *operands: Any) -> None:
        """`pattern` is the step's Python source, with a `{}` for each operand."""
        self._steps, self.pattern, self.operands, self.n_uses = steps, pattern, operands, 0
        steps.append(self)
        for operand in operands:
            if isinstance(operand, Traced):
                operand.n_uses += 1

    def passed_to(self, function: Callable[..., Any], *others: "Traced | float") -> "Traced":
        """Add a call of a function that cannot be traced, as it branches or has a state."""
        return Traced(self._steps, "{}({}" + ", {}" * len(others) + ")", function, self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *inputs: Any) -> "Traced":
        if ufunc in _CHOICES:
            return Traced(self._steps, _CHOICES[ufunc], inputs[1], *inputs, inputs[0])
        return Traced.passed_to(inputs[0], _FOR_NUMBERS[ufunc], *inputs[1:])

    def _apply(self, pattern: str, *other: "Traced | complex") -> "Traced":
        return Traced(self._steps, pattern, self, *other)

    __add__ = __radd__ = partialmethod(_apply, "{} + {}")
    __mul__ = __rmul__ = partialmethod(_apply, "{} * {}")
    __sub__ = partialmethod(_apply, "{} - {}")
    __truediv__ = partialmethod(_apply, "{} / {}")
    __rtruediv__ = partialmethod(_apply, "{1} / {0}")
    __abs__ = partialmethod(_apply, "abs({})")
    conjugate = partialmethod(_apply, "{}.conjugate()")
    real = property(lambda self: self._apply("{}.real"))
    imag = property(lambda self: self._apply("{}.imag"))


def trace(
    formulas: Callable[[Sequence[Any]], Mapping[str, Any]], n_inputs: int
) -> Callable[[Sequence[complex]], dict[str, float]]:
    """Run `formulas` once on stand-ins, and return a function that does the same to numbers."""
    steps: list[Traced] = []
    results = formulas([Traced(steps, f"inputs[{k}]") for k in range(n_inputs)])
    items = [part for item in results.items() for part in item]
    Traced(steps, "{{" + "{}: {}, " * len(results) + "}}", *items)

    # Numbers, functions and the user's names go into the namespace, and never into the source.
    lines, sources, namespace = ["def traced(inputs):"], dict[int, str](), dict[str, Any]()
    for step in steps:
        for operand in (each for each in step.operands if id(each) not in sources):
            sources[id(operand)] = name = f"given{len(namespace)}"
            namespace[name] = operand
        source = step.pattern.format(*(sources[id(each)] for each in step.operands))
        if step.n_uses <= 1 and len(source) < _LONGEST:
            sources[id(step)] = f"({source})"
        else:
            sources[id(step)] = f"x{len(lines)}"
            lines.append(f"{sources[id(step)]} = {source}")
    exec("\n ".join([*lines, f"return {sources[id(steps[-1])]}"]), namespace)
    traced: Callable[[Sequence[complex]], dict[str, float]] = namespace["traced"]
    return traced
