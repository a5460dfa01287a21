"""IIR filtering of a stream."""

import numpy as np
from scipy.signal import lfilter

from rtesi.arrays import Floats, Samples


class CausalFilter:
    """A low-order IIR filter whose output does not depend on how the stream is cut into chunks."""

    def __init__(self, numerator: Floats, denominator: Floats, n_channels: int) -> None:
        self._coefficients = numerator, denominator
        self._state = np.zeros((n_channels, len(denominator) - 1))

    def process(self, chunk: Samples) -> Samples:
        if chunk.shape[1]:  # lfilter returns an undefined state for no samples
            chunk, self._state = lfilter(*self._coefficients, chunk, zi=self._state)
        return chunk

    def reset(self) -> None:
        self._state[:] = 0
