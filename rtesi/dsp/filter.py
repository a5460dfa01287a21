"""IIR filtering of a stream."""

import numpy as np
from scipy.signal import tf2ss

from rtesi.arrays import Floats


class CausalFilter:
    """A low-order IIR filter, one sample of all channels at a time.

    One matrix takes (state, input) to (next state, output), which is several times faster than a
    call to SciPy's lfilter.
    """

    def __init__(self, numerator: Floats, denominator: Floats, n_channels: int) -> None:
        a, b, c, d = tf2ss(numerator, denominator)
        # Rows of state, input and output. With a row of its own, no input overwrites an output.
        self._step = np.zeros((len(a) + 2, len(a) + 2))
        self._step[:-2, :-1], self._step[-1:, :-1] = np.hstack([a, b]), np.hstack([c, d])
        self._stack: Floats = np.zeros((len(self._step), n_channels))

    def step(self, sample: Floats) -> Floats:
        self._stack[-2] = sample
        self._stack = self._step.dot(self._stack)
        output: Floats = self._stack[-1]
        return output

    def reset(self) -> None:
        self._stack = np.zeros_like(self._stack)
