"""A Localizer that takes the start of its own stream as the baseline."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np

from rtesi.arrays import Floats, Ints
from rtesi.dsp.preprocess import OUTPUT_SFREQ, SETTLING_TIME
from rtesi.errors import RtesiError
from rtesi.inverse.adapter import Adapter
from rtesi.inverse.classical import FromMne
from rtesi.inverse.localizer import Localizer

log = logging.getLogger(__name__)

BASELINE_DURATION = 30.0

_NEEDED = round((BASELINE_DURATION - SETTLING_TIME) * OUTPUT_SFREQ)
# Another thread builds the adapter. It takes over a fixed stretch of signal later, so that the
# result depends on sample counts alone and is the same live and from a file. The template's takes
# milliseconds; one that MNE computes, or one for a larger head, can take seconds.
_SHORT_WAIT, _LONG_WAIT = 0.5, 10.0
_builder = ThreadPoolExecutor(1, "rtesi-calibration")


class SelfCalibratingLocalizer(Localizer):
    _baseline: list[Floats]
    _building: Future[Adapter]

    @property
    def calibration_progress(self) -> float:
        return 1.0 if self.calibrated else len(self._baseline) / self._handover

    @property
    def eeg_rows(self) -> Ints:
        """The channels that are not MEG."""
        return np.sort(self._order[np.array(self._head.kinds) == "eeg"])

    def reset(self) -> None:
        super().reset()
        self._baseline = []

    @cached_property
    def _handover(self) -> int:
        is_slow = isinstance(self._solver.method, FromMne) or self._head.gain.size > 10**6
        return _NEEDED + round((_LONG_WAIT if is_slow else _SHORT_WAIT) * OUTPUT_SFREQ)

    def _prepare(self) -> None:
        if not self._calibrated and self._n_seen > self._gap_until:
            self._collect(self._pending)
        super()._prepare()

    def _collect(self, eeg: list[Floats]) -> None:
        settled = round((self._n_seen / self.sfreq - SETTLING_TIME) * OUTPUT_SFREQ)
        for sample in eeg[max(0, len(eeg) - settled) :]:
            self._baseline.append(sample.copy())
            if len(self._baseline) == _NEEDED:
                self._building = _builder.submit(self._build, self._baseline[:])
            elif len(self._baseline) == self._handover:
                self._hand_over()

    def _build(self, samples: list[Floats]) -> Adapter:
        return self._calibrated_adapter(np.array(samples).T)

    def _hand_over(self) -> None:
        self._baseline = []
        try:
            self._adapter, self._calibrated = self._building.result(), True
        except RtesiError as error:
            log.warning("%s Trying again on the next %g s.", error, BASELINE_DURATION)
        else:
            log.info("Calibrated on %g s of signal.", BASELINE_DURATION)
