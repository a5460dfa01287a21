"""Known sources, real noise, and a head that the solver does not know. See docs/accuracy.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import signal

from rtesi.acquire.recording import Recording
from rtesi.arrays import Floats, Samples
from rtesi.evaluation.metrics import dispersion, localization_error
from rtesi.head.electrodes import locate
from rtesi.head.sites import canonical
from rtesi.inverse.background import without_padding
from rtesi.inverse.localizer import Localizer
from rtesi.inverse.models import Model
from rtesi.simulation.cortex import Patch, fine_cortex
from rtesi.simulation.head import misplace, mode_fields
from rtesi.simulation.waveforms import hann

_CALIBRATION, _LEAD_IN, _BURST = 30.0, 1.0, 0.5


@dataclass(frozen=True)
class Background:
    """A resting recording with open eyes, in volts."""

    eeg: Samples
    ch_names: Sequence[str]
    sfreq: float

    @classmethod
    def read(cls, path: Path, cap: Sequence[str] | None = None) -> Self:
        """The channels of `cap`, or else all."""
        recording = Recording(path)
        labels = [canonical(channel.label) for channel in recording.header.channels]
        rows = [labels.index(canonical(name)) for name in cap or labels]
        return cls(recording.read(0, recording.n_times)[rows], cap or labels, recording.sfreq)


def score_models(
    background: Background,
    models: Mapping[str, Model],
    snr_db: float,
    n_cases: int,
    seed: int | Sequence[int],
) -> dict[str, Floats]:
    """Each model's (cases, 2) of localization error and dispersion, all on the same cases."""
    names, sfreq = background.ch_names, background.sfreq
    localizers = {name: Localizer(names, sfreq, model, hop=0.1) for name, model in models.items()}
    for localizer in localizers.values():
        localizer.calibrate(background.eeg[:, : round(_CALIBRATION * sfreq)])
    scores: dict[str, list[tuple[float, float]]] = {name: [] for name in models}
    for patch, eeg in _cases(background, snr_db, n_cases, seed):
        for name, localizer in localizers.items():
            localizer.reset()
            power, positions = localizer.push(eeg)[-1].power, localizer.positions
            error = localization_error(power, positions, patch.centre)
            scores[name].append((error, dispersion(power, positions, patch.points)))
    return {name: np.array(rows) for name, rows in scores.items()}


def _cases(
    background: Background, snr_db: float, n_cases: int, seed: int | Sequence[int]
) -> Iterator[tuple[Patch, Samples]]:
    sfreq, electrodes = background.sfreq, locate(background.ch_names)
    rest = without_padding(background.eeg[:, round(_CALIBRATION * sfreq) :])
    band = signal.butter(4, (1, 40), "bandpass", fs=sfreq, output="sos")
    in_band = signal.sosfiltfilt(band, rest - rest.mean(axis=0))
    times = np.arange(round((_LEAD_IN + _BURST) * sfreq)) / sfreq
    burst = times >= _LEAD_IN

    for case in range(n_cases):
        rng = np.random.default_rng([*np.atleast_1d(seed), case])
        patch = fine_cortex().random_patch(rng, rng.uniform(3e-4, 15e-4))
        wave = np.sin(2 * np.pi * (rng.uniform(5, 25) * times + rng.random()))
        stretch = rng.integers(rest.shape[1] - len(times)) + np.arange(len(times))
        worn = misplace(rng, electrodes, jitter=0.003, shift=0.004)
        field = mode_fields(worn, skull=2.0) @ patch.modes
        source = np.outer(field - field.mean(), wave * hann(times, _LEAD_IN, _BURST))
        ratio = (in_band[:, stretch[burst]] ** 2).mean() / (source[:, burst] ** 2).mean()
        yield patch, rest[:, stretch] + source * np.sqrt(ratio * 10 ** (snr_db / 10))
