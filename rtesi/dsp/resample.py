"""Causal resampling of a stream."""

import math
from fractions import Fraction

import numpy as np

from rtesi.arrays import Floats
from rtesi.dsp.low_pass import low_pass_taps

_TICKS_PER_SECOND = 64_000  # output times are rounded to a grid at least this fine


class Resampler:
    """Subtracts the first sample, applies the low-pass filter, and reads at the output rate.

    Output k lies at (k + 1) / output_sfreq - 1 / sfreq seconds, so that at whole ratios a hop
    ends with an output that uses its newest sample.
    """

    def __init__(self, sfreq: float, output_sfreq: float, n_channels: int) -> None:
        ratio = Fraction(sfreq) / Fraction(output_sfreq)  # exact, so that time never drifts
        self._step, self._scale = ratio.as_integer_ratio()
        taps = low_pass_taps(sfreq, min(self._scale, math.ceil(_TICKS_PER_SECOND / sfreq)))
        self._taps, self._n_taps = list(np.ascontiguousarray(taps)), taps.shape[1]
        self._history = np.zeros((4 * self._n_taps, n_channels))
        self.reset()

    def push(self, rows: Floats) -> list[Floats]:
        """Take (times, channels), and give the output samples that they complete."""
        if len(rows) > self._n_taps:
            starts = range(0, len(rows), self._n_taps)
            return [output for at in starts for output in self.push(rows[at : at + self._n_taps])]
        self._append(rows)
        outputs = []
        while self._next < self._n_seen * self._scale:
            outputs.append(self._read(*divmod(self._next, self._scale)))
            self._next += self._step
        return outputs

    def reset(self) -> None:
        self._history[: self._n_taps] = 0
        self._end = self._n_taps
        self._n_seen = 0
        self._next = self._step - self._scale  # in input samples, times _scale

    def _append(self, rows: Floats) -> None:
        if not self._n_seen:
            # Electrode offsets are a thousand times the EEG, and would ring for seconds.
            self._offset = rows[:1].copy()
        if self._end + len(rows) > len(self._history):
            self._history[: self._n_taps] = self._history[self._end - self._n_taps : self._end]
            self._end = self._n_taps
        np.subtract(rows, self._offset, self._history[self._end : self._end + len(rows)])
        self._end += len(rows)
        self._n_seen += len(rows)

    def _read(self, sample: int, remainder: int) -> Floats:
        stop = self._end - (self._n_seen - 1 - sample)
        taps = self._taps[remainder * len(self._taps) // self._scale]
        output: Floats = taps.dot(self._history[stop - self._n_taps : stop])
        return output
