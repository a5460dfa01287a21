"""A background that is no steadier than a real one."""

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.head.template import patch_weights
from rtesi.simulation.person import Person
from rtesi.simulation.rest import BROAD_WIDTH
from rtesi.simulation.waveforms import log_uniform


def restless(rng: np.random.Generator, person: Person, n_times: int, sfreq: float) -> Samples:
    """Volts at rest, plus rhythms and unsteady electrodes that wax and wane."""
    eeg = person.background(rng, n_times, sfreq)
    size, n_channels, hz = eeg.std(), len(eeg), np.fft.rfftfreq(n_times, 1 / sfreq)
    rhythms = (
        (2, 2, log_uniform(rng, 0.1, 0.7)),
        (rng.uniform(8, 12), 1, log_uniform(rng, 0.15, 1.5)),
        (rng.uniform(15, 25), 4, log_uniform(rng, 0.05, 0.4)),
    )
    for centre, width, level in rhythms:
        places = rng.integers(person.lead_field.shape[1], size=rng.integers(2, 10))
        fields = person.lead_field @ patch_weights(BROAD_WIDTH)[:, places]
        courses = _waxing(rng, len(places), hz, np.exp(-0.5 * ((hz - centre) / width) ** 2))
        eeg += level * size * np.sqrt(n_channels / (fields**2).sum()) * fields @ courses
    tension, sweat = hz / (hz + 15) * (hz < 45), hz / (1 + hz**2.5)
    for gains in tension, sweat:
        channels = rng.choice(n_channels, 1 + n_channels // 5, replace=False)
        levels = log_uniform(rng, 0.02, 0.3) * rng.lognormal(0, 0.7, (len(channels), 1))
        eeg[channels] += size * levels * _waxing(rng, len(channels), hz, gains)
    return eeg


def _waxing(rng: np.random.Generator, count: int, hz: Floats, gains: Floats) -> Floats:
    depth, slow = rng.uniform(0.1, 0.65), 1 / (1 + (hz / log_uniform(rng, 0.05, 1)) ** 2)
    envelopes: Floats = np.exp(depth * _noise(rng, count, slow) - depth**2)
    return envelopes * _noise(rng, count, gains)


def _noise(rng: np.random.Generator, count: int, gains: Floats) -> Floats:
    white = rng.standard_normal((count, 2 * len(gains)), np.float32).view(np.complex64)
    noise: Floats = np.fft.irfft(white * gains)
    noise /= noise.std(axis=1, keepdims=True)
    return noise
