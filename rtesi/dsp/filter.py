"""The high-pass filter, without scipy.signal: loading that would slow every start."""

import numpy as np

from rtesi.arrays import Floats


class HighPass:
    """Butterworth of order 2, one sample of all channels at a time."""

    def __init__(self, cutoff: float, sfreq: float, n_channels: int) -> None:
        warped = np.tan(np.pi * cutoff / sfreq)
        gain = 1 / (1 + np.sqrt(2) * warped + warped**2)
        a1, a2 = 2 * (warped**2 - 1) * gain, (1 - np.sqrt(2) * warped + warped**2) * gain
        # One product takes the rows (two states, input, output) to their next values. With a row of
        # its own, an output is never overwritten by the next input.
        self._step = np.array(
            [
                [-a1, 1, (-2 - a1) * gain, 0],
                [-a2, 0, (1 - a2) * gain, 0],
                [0, 0, 0, 0],
                [1, 0, gain, 0],
            ]
        )
        self._stack: Floats = np.zeros((len(self._step), n_channels))

    def step(self, sample: Floats) -> Floats:
        self._stack[-2] = sample
        self._stack = self._step.dot(self._stack)
        output: Floats = self._stack[-1]
        return output

    def reset(self) -> None:
        self._stack = np.zeros_like(self._stack)
