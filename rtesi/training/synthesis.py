"""Training examples, made on the fly and put through the same adapter as live EEG."""

from dataclasses import dataclass

import numpy as np

from rtesi.arrays import Floats
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.head.sites import CAP_19, CAP_32, CAP_64, canonical, standard_sites
from rtesi.head.template import lead_field
from rtesi.inverse.adapter import Adapter, AdapterSettings
from rtesi.inverse.background import sample_background, template_background
from rtesi.inverse.normalize import normalize
from rtesi.simulation import waveforms
from rtesi.simulation.cortex import fine_cortex
from rtesi.simulation.person import Person, log_uniform

ADAPTER = AdapterSettings(lambda2=10.0, patch_width=0.009)
ENERGY_WINDOW = 0.4
BATCH_SIZE = 32
SCORED = slice(3, None, 4)
"""The times that the loss sees. Neighbouring samples teach the same, so it skips most."""

_PEOPLE = 4
_LEAD_IN = round(ENERGY_WINDOW * OUTPUT_SFREQ) - 1
_TIMES = np.arange(-_LEAD_IN, 80) / OUTPUT_SFREQ
_WINDOW_MEAN = np.array([np.roll(_TIMES <= 0, k) for k in range(80)], np.float32) / (_LEAD_IN + 1)
_WAVEFORMS = (waveforms.oscillation, waveforms.oscillation, waveforms.evoked, waveforms.spike)


@dataclass(frozen=True)
class Batch:
    """Every array is (examples, times, sources); the two targets have the scored times only."""

    maps: Floats
    energies: Floats
    currents: Floats
    """The true currents."""
    activity: Floats
    """Their RMS over the energy window."""


def synthesize(rng: np.random.Generator) -> Batch:
    examples = []
    for _ in range(_PEOPLE):
        electrodes = _random_cap(rng)
        person = Person(rng, electrodes)
        adapter = _calibrate(rng, person, electrodes)
        examples += [_example(rng, person, adapter) for _ in range(BATCH_SIZE // _PEOPLE)]
    return Batch(*(np.array(part, np.float32) for part in zip(*examples, strict=True)))


def _random_cap(rng: np.random.Generator) -> Floats:
    sites = standard_sites()
    if rng.random() < 0.65:
        cap = [canonical(name) for name in (CAP_19, CAP_32, CAP_64)[rng.integers(3)]]
        size = len(cap) - rng.binomial(len(cap), 0.04)
    else:
        cap, size = list(sites), round(log_uniform(rng, 10, 160))
    return np.array([sites[name] for name in rng.choice(cap, size, replace=False)])


def _calibrate(rng: np.random.Generator, person: Person, electrodes: Floats) -> Adapter:
    nominal = lead_field(electrodes)
    if rng.random() < 0.15:
        return Adapter(nominal, template_background(nominal), ADAPTER)
    baseline = person.background(rng, rng.choice([1024, 2048, 3072]), OUTPUT_SFREQ)
    return Adapter(nominal, sample_background(baseline), ADAPTER)


def _example(rng: np.random.Generator, person: Person, adapter: Adapter) -> tuple[Floats, ...]:
    areas = [log_uniform(rng, 2e-4, 30e-4) for _ in range(rng.choice([1, 1, 1, 1, 2, 2, 3]))]
    patches = [fine_cortex().random_patch(rng, area) for area in areas]
    courses = np.array([_time_course(rng) * np.sqrt(area) for area in areas])
    signal = np.column_stack([person.field(patch) for patch in patches]) @ courses

    # Noise of a round length is faster to make, and its end does not wrap to its start.
    noise = person.background(rng, 160, OUTPUT_SFREQ, drift=rng.uniform(0, 0.5))
    noise = noise[:, : len(_TIMES)]
    snr = 10 ** (rng.triangular(-15, -3, 18) / 10)
    strongest = (_WINDOW_MEAN @ (signal**2).mean(axis=0)).max()
    eeg = noise + signal * np.sqrt(snr * (noise**2).mean() / strongest)
    if rng.random() < 0.1:
        eeg += np.outer(person.blink_field, rng.uniform(1e-5, 6e-5) * waveforms.blink(rng, _TIMES))

    maps = adapter.apply(eeg.T)
    shapes = np.array([patch.currents for patch in patches])
    return (
        *normalize(maps[_LEAD_IN:], _WINDOW_MEAN @ maps**2)[:2],
        courses.T[_LEAD_IN:][SCORED] @ shapes,
        np.sqrt(_WINDOW_MEAN[SCORED] @ courses.T**2) @ shapes,
    )


def _time_course(rng: np.random.Generator) -> Floats:
    course = _WAVEFORMS[rng.integers(len(_WAVEFORMS))](rng, _TIMES)
    scaled: Floats = course / np.abs(course).max() * rng.uniform(0.5, 1) * rng.choice([-1, 1])
    return scaled
