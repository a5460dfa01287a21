"""The features of one stream, hop by hop."""

import math
from collections.abc import Mapping

import numpy as np

from rtesi.dsp.wide_band import WideBand
from rtesi.dsp.window import History
from rtesi.features.design import Statistics
from rtesi.features.filters import FeatureFilters
from rtesi.features.forecast import MAX_SEGMENT
from rtesi.wire import SPOILING

HISTORY_LENGTH = 3000
"""The samples of past EEG from which features are computed anew when their filters change."""

_TIME_CONSTANTS = 10  # after which an exponential average has forgotten its start
_PERIOD, _MEMORY = 100, 2000  # unflagged samples between two adaptations, and their time constant


class FeatureExtractor:
    """Computes features with one set of filters. New filters get a new extractor."""

    def __init__(
        self,
        filters: FeatureFilters,
        history: History,
        wide_histories: Mapping[WideBand, History],
        n_valid: int = 0,
    ) -> None:
        """It first runs over the histories, as if these filters had been in use all along.

        Averages that were carried over would mix two filters' values, whose sizes differ. They
        take in only the newest `n_valid` samples, and warm up if those are too few.
        """
        self._filters, self._count = filters, n_valid
        self._history, self.kernel = history, filters.kernel
        self._statistics = Statistics(*map(dict, vars(filters.statistics).values()))
        self._n_clean = self._n_unused = 0
        self._n_learnt = _MEMORY if filters.statistics.band_covs else 0
        self._values, self._formulas = dict.fromkeys(filters.names, 0.0), filters.formulas
        self._classifiers = filters.new_classifiers()
        if self._values and history.count:
            length = self.kernel.length
            n_times = min(HISTORY_LENGTH - length, 1 + _TIME_CONSTANTS * filters.warm_up, n_valid)
            n_times = max(1, n_times)
            wide = {band: each.newest(n_times) for band, each in wide_histories.items()}
            signals = self.kernel.courses(history.newest(n_times + length), n_times, wide)
            self._formulas.restart([course[:-1] for course in signals])
            self._values = self._formulas.values([complex(course[-1]) for course in signals])
            for _, classifier in self._classifiers:
                classifier.extend(np.transpose(signals))
        else:
            self._formulas.restart([np.zeros(0, complex)] * self._formulas.n_signals)

    def process(
        self, signals: list[list[complex]], flags: tuple[str, ...], lag: float
    ) -> tuple[dict[str, float], tuple[str, ...]]:
        """Take the analytic signals at each of a hop's samples; return the values and their flags.

        Phases are forecast by `lag` seconds.
        """
        if not self._values:
            return {}, flags
        for sample in signals:
            if sample is signals[-1]:
                self._values = self._formulas.values(sample)
            else:
                self._formulas.average(sample)
        filters, values = self._filters, self._values.copy()
        for names, classifier in self._classifiers:
            if signals:
                classifier.extend(np.array(signals))
            values.update(zip(names, classifier.probabilities(), strict=True))
        self._count += len(signals)
        if self._count < (filters.warm_up or 1) and "warming-up" not in flags:
            flags = ("warming-up", *flags)
        if filters.lacks_baseline:
            flags += ("uncalibrated",)

        for name, frequency, centre in filters.phases:
            cycles = (
                lag * values[frequency] if frequency else centre * (lag + filters.amplifier_delay)
            )
            values[name] = math.remainder(values[name] + math.tau * cycles, math.tau)
        return values, flags

    def adapt(self, n_times: int, flags: tuple[str, ...]) -> bool:
        """After a hop has joined the history: learn from it, unless it is flagged.

        Returns whether that has given a new `kernel`. This depends on sample counts alone.
        """
        design = self._filters.design
        if not design.is_adaptive:
            return False
        if not SPOILING.isdisjoint(flags):
            self._n_clean = self._n_unused = 0
            return False
        self._n_clean, self._n_unused = self._n_clean + n_times, self._n_unused + n_times
        if (n_new := self._n_unused) < _PERIOD:
            return False
        self._n_unused, self._n_learnt = 0, min(_MEMORY, self._n_learnt + n_new)
        eeg = self._history.newest(min(self._n_clean, MAX_SEGMENT))
        design.learn(self._statistics, eeg, n_new, n_new / self._n_learnt)
        self.kernel = design.kernel(self._statistics)
        return True
