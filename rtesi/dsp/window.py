"""Statistics over a sliding window."""

import numpy as np

from rtesi.arrays import Floats


class SlidingPower:
    """Each channel's mean square over the newest `length` samples; earlier time counts as zero."""

    def __init__(self, length: int, n_channels: int) -> None:
        self._squares = np.zeros((length, n_channels), np.float32)
        self._weights = np.full(length, 1 / length, np.float32)
        self._count = 0

    def add(self, sample: Floats) -> None:
        np.square(sample, out=self._squares[self._count % len(self._squares)])
        self._count += 1

    def mean(self) -> Floats:
        # Summed afresh: a running total would keep the rounding error of every large artifact.
        mean: Floats = self._weights.dot(self._squares)
        return mean

    def reset(self) -> None:
        self._squares[:] = 0
        self._count = 0
