"""A Localizer that takes the start of its own stream as the baseline."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ, SETTLING_TIME
from rtesi.errors import RtesiError
from rtesi.inverse.adapter import Adapter
from rtesi.inverse.localizer import Localizer

log = logging.getLogger(__name__)

BASELINE_DURATION = 30.0

_NEEDED = round((BASELINE_DURATION - SETTLING_TIME) * OUTPUT_SFREQ)
# Another thread builds the adapter in milliseconds. It takes over a fixed half second of signal
# later, so that the result depends on sample counts alone and is the same live and from a file.
_HANDOVER = _NEEDED + round(0.5 * OUTPUT_SFREQ)
_builder = ThreadPoolExecutor(1, "rtesi-calibration")


class SelfCalibratingLocalizer(Localizer):
    _baseline: list[Floats]
    _building: Future[Adapter]

    @property
    def calibration_progress(self) -> float:
        return 1.0 if self.calibrated else len(self._baseline) / _HANDOVER

    def reset(self) -> None:
        super().reset()
        self._baseline = []

    def _filtered(self, hop: Samples) -> Samples:
        eeg = super()._filtered(hop)
        if not self._calibrated and "gap" not in self._flags():
            self._collect(eeg)
        return eeg

    def _collect(self, eeg: Samples) -> None:
        settled = round((self._n_seen / self.sfreq - SETTLING_TIME) * OUTPUT_SFREQ)
        for sample in eeg.T[max(0, eeg.shape[1] - settled) :]:
            self._baseline.append(sample)
            if len(self._baseline) == _NEEDED:
                self._building = _builder.submit(self._build, self._baseline[:])
            elif len(self._baseline) == _HANDOVER:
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
