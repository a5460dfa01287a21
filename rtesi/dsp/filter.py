"""IIR filtering of a stream."""

import numpy as np
from scipy.signal import tf2ss

from rtesi.arrays import Floats, Samples


class CausalFilter:
    """A low-order IIR filter whose output does not depend on how the stream is cut into chunks.

    One matrix takes (state, input) to (next state, output). For the one or two samples of a hop,
    that is several times faster than a call to SciPy's lfilter.
    """

    def __init__(self, numerator: Floats, denominator: Floats, n_channels: int) -> None:
        a, b, c, d = tf2ss(numerator, denominator)
        self._step = np.block([[a, b], [c, d]])
        self._stack = np.zeros((len(self._step), n_channels))

    def process(self, chunk: Samples) -> Samples:
        filtered = np.empty(chunk.shape)
        for time in range(chunk.shape[1]):
            self._stack[-1] = chunk[:, time]
            self._stack = self._step @ self._stack
            filtered[:, time] = self._stack[-1]
        return filtered

    def reset(self) -> None:
        self._stack[:] = 0
