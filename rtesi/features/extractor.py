"""The features of one stream, hop by hop."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtesi.dsp.wide_band import WideBand
from rtesi.dsp.window import History
from rtesi.features.design import Statistics
from rtesi.features.filters import FeatureFilters
from rtesi.features.forecast import MAX_SEGMENT
from rtesi.features.formulas import Saved
from rtesi.features.spoiled import SpoiledStretches
from rtesi.wire import SPOILING

HISTORY_LENGTH = 3000
"""The samples of past EEG from which features are computed anew when their filters change."""

_TIME_CONSTANTS = 10  # after which an exponential average has forgotten its start
_PERIOD, _MEMORY = 100, 2000  # unflagged samples between two adaptations, and their time constant
_FLAG_TAIL = 75  # samples by which a flag usually outlasts its cause
_LONGEST_PAUSE = 500  # spoiled samples, after which averages are too old to go on
_SAVED, _SAVED_EVERY = 3, 10  # states of the averages that are kept, and samples between them
_AT_ONCE = frozenset({"gap", "stimulation"})  # flags that come with their cause; others come late


class _Checkpoint(NamedTuple):
    """The averages as they were at one sample of the stream, and how many samples they had."""

    sample: int
    n_averaged: int
    averages: Saved


class FeatureExtractor:
    """Computes features with one set of filters. New filters get a new extractor.

    Averages run on through a spoiled stretch. When it is over, they go back to where they were.
    """

    def __init__(
        self,
        filters: FeatureFilters,
        history: History,
        wide_histories: Mapping[WideBand, History],
        spoiled: SpoiledStretches,
        n_valid: int = 0,
    ) -> None:
        """It first runs over the histories, as if these filters had been in use all along.

        Averages that were carried over would mix two filters' values, whose sizes differ. They
        take in only the newest `n_valid` samples, less the `spoiled` ones, and warm up if those
        are too few.
        """
        self._filters, self._history, self._spoiled = filters, history, spoiled
        self.kernel = filters.kernel
        self._statistics = Statistics(*map(dict, vars(filters.statistics).values()))
        self._n_clean = self._n_unused = 0
        self._n_learnt = _MEMORY if filters.statistics.band_covs else 0
        self._values, self._formulas = dict.fromkeys(filters.names, 0.0), filters.formulas
        self._classifiers = filters.new_classifiers()
        first = history.count - min(n_valid, HISTORY_LENGTH + filters.warm_up)
        self._count = int(spoiled.is_usable(first, history.count).sum())
        if self._values and history.count:
            length = self.kernel.length
            n_times = min(HISTORY_LENGTH - length, 1 + _TIME_CONSTANTS * filters.warm_up, n_valid)
            n_times = max(1, n_times)
            wide = {band: each.newest(n_times) for band, each in wide_histories.items()}
            signals = self.kernel.courses(history.newest(n_times + length), n_times, wide)
            is_usable = spoiled.is_usable(history.count - n_times, history.count)
            self._formulas.restart([course[:-1][is_usable[:-1]] for course in signals])
            self._start_checkpoints()
            self._values = self._formulas.values([complex(course[-1]) for course in signals])
            for _, classifier in self._classifiers:
                classifier.extend(np.transpose(signals) * is_usable[:, None])
        else:
            self._empty_averages()

    def process(
        self, signals: list[list[complex]], flags: tuple[str, ...], lag: float
    ) -> tuple[dict[str, float], tuple[str, ...]]:
        """Take the analytic signals at each of a hop's samples; return the values and their flags.

        Phases are forecast by `lag` seconds.
        """
        if self._spoiled.flags:
            flags = self._resume(flags, is_empty=bool(self._values) and not signals)
        if not self._values:
            return {}, flags
        for sample in signals:
            if sample is signals[-1]:
                self._values = self._formulas.values(sample)
            else:
                self._formulas.average(sample)
        filters, values = self._filters, self._values.copy()
        self._count += len(signals)
        is_ready = self._count >= (filters.warm_up or 1)
        for names, classifier in self._classifiers:
            if signals:
                classifier.extend(np.array(signals))
            values.update(zip(names, classifier.probabilities(), strict=True))
            is_ready = is_ready and classifier.is_ready
        if not is_ready and "warming-up" not in flags:
            flags = ("warming-up", *flags)
        if filters.lacks_baseline:
            flags += ("uncalibrated",)

        for name, frequency, centre in filters.phases:
            cycles = (
                lag * values[frequency] if frequency else centre * (lag + filters.amplifier_delay)
            )
            values[name] = math.remainder(values[name] + math.tau * cycles, math.tau)
        return values, flags

    def end_hop(self, flags: tuple[str, ...], is_spoiled: bool) -> None:
        """After a hop has joined the history: note if it is spoiled, or else save the averages."""
        now = self._history.count
        if is_spoiled:
            while len(self._saved) > 1 and not _AT_ONCE.isdisjoint(flags):
                self._saved.popleft()
            self._spoiled.add(self._saved[0].sample, now, flags)
        elif not self._spoiled.flags and now - self._saved[-1].sample >= _SAVED_EVERY:
            self._saved.append(self._save())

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

    def _resume(self, flags: tuple[str, ...], is_empty: bool) -> tuple[str, ...]:
        """End a spoiled stretch if it is over. Return a hop's flags, and the stretch's until then.

        A hop that `is_empty` has no sample, and so repeats the values of the hop before.
        """
        spoiled, filters, now = self._spoiled, self._filters, self._history.count
        if is_empty or now - spoiled.newest < filters.memory - _FLAG_TAIL:
            return tuple(dict.fromkeys(flags + spoiled.flags))
        if not SPOILING.isdisjoint(flags):
            return flags
        # Before a mismatch was found, the signal may have had another size for some seconds.
        is_stale = "mismatch" in spoiled.flags
        is_stale |= now - spoiled.start > max(_LONGEST_PAUSE, filters.warm_up)
        if is_stale:
            self._empty_averages()
        else:
            _, self._count, averages = self._saved[0]
            self._formulas.restore(averages)
            self._start_checkpoints()
        for _, classifier in self._classifiers:
            classifier.forget(now - spoiled.start)
        spoiled.end(now, is_stale)
        return flags

    def _save(self) -> _Checkpoint:
        return _Checkpoint(self._history.count, self._count, self._formulas.save())

    def _start_checkpoints(self) -> None:
        self._saved = deque([self._save()], _SAVED)

    def _empty_averages(self) -> None:
        self._formulas.restart([np.zeros(0, complex)] * self._formulas.n_signals)
        self._count = 0
        self._start_checkpoints()
