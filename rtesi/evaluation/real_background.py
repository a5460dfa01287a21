"""Known sources, real noise, and a head that the solver does not know. See docs/evaluation.md."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from scipy import signal

from rtesi.acquire.channels import select_channels
from rtesi.acquire.recording import Recording
from rtesi.arrays import Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.errors import RtesiError, listing
from rtesi.evaluation.contestants import open_contestants
from rtesi.evaluation.metrics import dispersion, localization_error
from rtesi.evaluation.results import TRUTH, Condition, Results
from rtesi.head.electrodes import Montage, locate
from rtesi.head.sites import CAP_19, CAP_32, canonical
from rtesi.head.sources import TemplateSources, template_sources
from rtesi.inverse.background import without_padding
from rtesi.inverse.localizer import Localizer
from rtesi.inverse.models import Model
from rtesi.options import Options
from rtesi.simulation.cortex import Patch, fine_cortex
from rtesi.simulation.head import misplace, mode_fields
from rtesi.simulation.waveforms import hann

NAME = "real-background"

_CALIBRATION, _LEAD_IN, _BURST, _MAX_DURATION = 30.0, 1.0, 0.5, 600.0
_REFERENCES = ("sloreta", "sloreta:1", "sloreta:10")


@dataclass(frozen=True)
class Background:
    """A resting recording with open eyes, in volts."""

    eeg: Samples
    ch_names: Sequence[str]
    sfreq: float
    montage: Montage = None

    @classmethod
    def read(
        cls,
        path: Path,
        montage: str | None = None,
        only: Sequence[str] = (),
        exclude: tuple[str, ...] = (),
    ) -> Self:
        recording = Recording(path)
        selection = select_channels(recording.header, Options(montage=montage, exclude=exclude))
        eeg = recording.read(0, round(_MAX_DURATION * recording.sfreq))[selection.picks]
        if without_padding(eeg).shape[1] < (_CALIBRATION + 10) * recording.sfreq:
            raise RtesiError(
                f'"{path}" is too short: {_CALIBRATION:g} s calibrate, and the cases need 10 more. '
                "Give about a minute of rest with open eyes."
            )
        whole = cls(eeg, selection.ch_names, recording.sfreq, selection.montage)
        if missing := whole.lacks(only):
            raise RtesiError(f'"{path}" has no {listing(missing)}. Leave that out of --channels.')
        return whole.under(only or whole.ch_names)

    def lacks(self, cap: Sequence[str]) -> list[str]:
        return [name for name in cap if canonical(name) not in map(canonical, self.ch_names)]

    def under(self, cap: Sequence[str]) -> Self:
        labels = [canonical(name) for name in self.ch_names]
        rows = [labels.index(canonical(name)) for name in cap]
        return replace(self, eeg=self.eeg[rows], ch_names=cap)


def run(
    people: Sequence[Background],
    names: Sequence[str],
    with_references: bool,
    n_cases: int,
    seed: int,
    on_progress: Callable[[float], None],
) -> Results:
    models = open_contestants(
        [*names, *_REFERENCES * with_references], round(_BURST * OUTPUT_SFREQ)
    )
    for model in models:
        if not isinstance(model.sources, TemplateSources):
            raise RtesiError(
                f'{NAME} simulates the template head, and "{model.name}" has a head of its own. '
                "Evaluate it on another protocol."
            )
    cells = [(snr_db, cap) for snr_db in (0, -10) for cap in _caps(people, models)]
    conditions = {}
    for done, (snr_db, cap) in enumerate(cells):
        condition, wearers = Condition(), [p.under(cap or p.ch_names) for p in people]
        for number, person in enumerate(wearers):
            _score(condition, person, models, _cases(person, snr_db, n_cases, 1000 * seed + number))
            on_progress((done + (number + 1) / len(people)) / len(cells))
        sizes = sorted({len(person.ch_names) for person in wearers})
        conditions[f"{snr_db} dB, {' and '.join(map(str, sizes))} channels"] = condition
    return Results(NAME, template_sources(), ("error", "dispersion"), conditions)


def _caps(people: Sequence[Background], models: list[Model]) -> list[Sequence[str] | None]:
    """None for all of each person's channels, then the smaller caps that everyone has."""
    if any(model.reads_channels for model in models):
        return [None]
    smaller = [
        cap
        for cap in (CAP_32, CAP_19)
        if all(len(cap) < len(p.ch_names) and not p.lacks(cap) for p in people)
    ]
    return [None, *smaller]


def _score(
    condition: Condition,
    person: Background,
    models: list[Model],
    cases: Iterator[tuple[Patch, Samples]],
) -> None:
    localizers = {}
    for model in models:
        montage = None if model.head else person.montage
        window = model.new_solver().fixed_window or _BURST
        localizer = Localizer(person.ch_names, person.sfreq, model, _BURST, window, montage)
        localizer.calibrate(person.eeg[:, : round(_CALIBRATION * person.sfreq)])
        localizers[model.name] = localizer
    for patch, eeg in cases:
        condition.picture(TRUTH, patch.currents)
        for name, localizer in localizers.items():
            localizer.reset()
            power, positions = localizer.push(eeg)[-1].power.astype(float), localizer.positions
            scores = {
                "error": 1000 * localization_error(power, positions, patch.centre),
                "dispersion": 1000 * dispersion(power + 1e-60, positions, patch.points),
            }
            condition.add(name, scores, np.sqrt(power))


def _cases(
    background: Background, snr_db: float, n_cases: int, seed: int
) -> Iterator[tuple[Patch, Samples]]:
    sfreq, electrodes = background.sfreq, locate(background.ch_names, background.montage)
    rest = without_padding(background.eeg[:, round(_CALIBRATION * sfreq) :])
    band = signal.butter(4, (1, 40), "bandpass", fs=sfreq, output="sos")
    in_band = signal.sosfiltfilt(band, rest - rest.mean(axis=0))
    times = np.arange(3 * round(_BURST * sfreq)) / sfreq  # whole hops
    burst = times >= _LEAD_IN

    for case in range(n_cases):
        rng = np.random.default_rng([seed, case])
        patch = fine_cortex().random_patch(rng, rng.uniform(3e-4, 15e-4))
        wave = np.sin(2 * np.pi * (rng.uniform(5, 25) * times + rng.random()))
        stretch = rng.integers(rest.shape[1] - len(times)) + np.arange(len(times))
        worn = misplace(rng, electrodes, jitter=0.003, shift=0.004)
        field = mode_fields(worn, skull=2.0) @ patch.modes
        source = np.outer(field - field.mean(), wave * hann(times, _LEAD_IN, _BURST))
        ratio = (in_band[:, stretch[burst]] ** 2).mean() / (source[:, burst] ** 2).mean()
        yield patch, rest[:, stretch] + source * np.sqrt(ratio * 10 ** (snr_db / 10))
