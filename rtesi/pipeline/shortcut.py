"""Sending a hop's regions and features before its samples have been through the stages.

Between hops the CPU's caches go cold, so that each NumPy call costs 5 to 20 microseconds, and the
stages make dozens. But while no artifact is present, they are linear up to the regions and the
features' analytic signals. So all that the past adds to the next hop is summed beforehand, and
the new samples need only a few matrix products. The results equal the stages' to rounding.
"""

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.features.kernel import Kernel
from rtesi.pipeline.operator import Operator
from rtesi.pipeline.scaler import Scaler, Values
from rtesi.quality.artifacts import Limits
from rtesi.quality.levels import HIGH_BAND_TAPS

MAX_TIMES = 4
"""The most output samples in a hop for which the shortcut is worth preparing."""
MAX_CHANNELS = 200
"""The most channels, likewise. At 256 it adds half to the daemon's work, and saves only 0.2 ms."""


class Shortcut:
    """The linear part of the stages, for hops of `n_inputs` samples that give `n_times`.

    Its matrices read the stream's values as they are sent, with all channels and in their unit.
    """

    def __init__(
        self, operator: Operator, features: Kernel, scaler: Scaler, n_times: int, n_inputs: int
    ) -> None:
        self._scaler, self._n_times, self._kernel = scaler, n_times, features
        self._high_band = _convolution(HIGH_BAND_TAPS[:, None], n_times)
        self._bands = _convolution(features.temporal, n_times) if features.length else None
        self._of_new = np.vstack([np.eye(n_times), self._high_band[:, -n_times:]])

        # The hop's samples, their high band and the input's jumps, by channel.
        self._sums = np.zeros((2 * n_times + n_inputs, scaler.n_channels))
        self._eeg, self._highs, self._jumps = np.split(self._sums, [n_times, 2 * n_times])
        self._by_channel = self._eeg.T
        n_slow = n_times * (len(operator.head.ch_names) + 2)
        n_artifacts = n_slow + n_times * len(operator.head.ch_names)
        self._alarms = np.zeros(n_artifacts + self._jumps.size)
        slow, bursts, pulses = np.split(self._alarms, [n_slow, n_artifacts])
        self._pulses = pulses.reshape(self._jumps.shape)
        self._volts = scaler.reading(np.ones((len(operator.head.ch_names), 1))).T.repeat(
            n_inputs, 0
        )
        self._slow, self._bursts = slow.reshape(n_times, -1), bursts.reshape(n_times, -1)
        self._limits: Limits | None = None

        self._operator = operator
        self._correction: Floats | None = None
        self._mixing: Floats | None = None
        self._set_filters()
        if self._bands is not None:
            self._new_taps = self._bands[:, -n_times:].T.copy()
            self._signals = np.zeros((len(self._spatial), len(self._bands)))
            self._complex = self._signals.view(complex)
            n_bands = features.temporal.shape[1] // 2
            rois, bands = np.divmod(features.picks, n_bands)
            self._picks = (rois * n_times + np.arange(n_times)[:, None]) * n_bands + bands

    def correct_by(self, correction: Floats | None) -> None:
        """From now on multiply new samples by the drift monitor's (channels, channels), if any."""
        if correction is not self._correction:
            self._correction = self._mixing = correction
            if correction is not None and self._operator.interpolation is not None:
                self._mixing = self._operator.interpolation.T @ correction
            self._set_filters()

    def prepare(
        self,
        gains: Floats,
        eeg: Floats,
        limits: Limits,
        recent: Floats,
        past: Floats,
        jumps: tuple[Floats, Floats],
        jump_limit: float,
    ) -> None:
        """Sum what does not depend on the next hop's input.

        Preprocessing will give `gains` (times, inputs) @ volts + `eeg` (times, channels). `recent`
        and `past` are the newest preprocessed and cleaned EEG. `jumps` are the like of `gains` and
        `eeg` for the jumps by which a pulse is known.
        """
        n_times = self._n_times
        sums = self._of_new.dot(eeg)
        known = self._high_band[:, :-n_times]
        sums[n_times:] += known.dot(recent[len(recent) - known.shape[1] :])
        if self._bands is not None:
            known = self._bands[:, :-n_times]
            from_past = known.dot(past[len(past) - known.shape[1] :])
            # The past has been corrected already, and so goes by the plain filters.
            self._past_signals = self._kernel.spatial.T.dot(from_past.T)
        self._gains = np.concatenate([self._of_new.dot(gains), jumps[0] / jump_limit])
        self._ahead = self._scaler.as_sent(np.concatenate([sums, jumps[1] / jump_limit]))
        if limits is not self._limits:
            self._limits, reading = limits, self._scaler.reading
            self._slow_limits, self._burst_limits = reading(limits.slow), reading(limits.bursts)

    def add(self, values: Values, margin: float) -> bool:
        """Take the hop's values. Return whether they stay within `margin` of every limit."""
        np.add(self._gains.dot(values), self._ahead, self._sums)
        self._eeg.dot(self._slow_limits, self._slow)
        self._highs.dot(self._burst_limits, self._bursts)
        np.multiply(self._jumps, self._volts, self._pulses)
        # A NaN among the values reaches every one of these, and so fails the comparison too.
        alarms = self._alarms
        return alarms.item(alarms.argmax()) < margin and alarms.item(alarms.argmin()) > -margin

    def eeg(self) -> Floats:
        """Return the hop's preprocessed volts (times, channels)."""
        volts = self._scaler.volts(self._eeg)
        return volts if self._mixing is None else volts.dot(self._mixing)

    def regions(self) -> Samples | None:
        """Return the regions' currents (regions, times), unless they need a network."""
        return None if self._region_filters is None else self._region_filters.dot(self._by_channel)

    def signals(self) -> list[list[complex]]:
        """Return the features' analytic signals at each of the hop's samples."""
        if self._bands is None:
            return []
        from_new = self._spatial.dot(self._by_channel).dot(self._new_taps)
        np.add(from_new, self._past_signals, self._signals)
        signals: list[list[complex]] = self._complex.take(self._picks).tolist()
        return signals

    def rehearse(self) -> None:
        """Go through a hop of zeros, which changes nothing, and leaves the CPU's caches warm."""
        self.add(np.zeros(self._jumps.shape, np.float32), 0)
        self.regions()
        self.signals()

    def _set_filters(self) -> None:
        def reading(filters: Floats) -> Floats:
            corrected = filters if self._mixing is None else self._mixing @ filters
            return self._scaler.reading(corrected).T.copy()

        regions = self._operator.region_filters
        self._region_filters = None if regions is None else reading(regions.T)
        if self._bands is not None:
            self._spatial = reading(self._kernel.spatial)


def _convolution(taps: Floats, n_times: int) -> Floats:
    """Return the matrix that applies FIR filters (length, filters) at the newest `n_times` samples.

    Its rows are by time, then by filter. Its columns are the samples that it reads, oldest first.
    """
    return np.vstack([np.pad(taps.T, ((0, 0), (t, n_times - 1 - t))) for t in range(n_times)])
