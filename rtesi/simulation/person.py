"""A synthetic person: a head under a cap, and the background activity that it gives."""

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.head.mesh import unit
from rtesi.head.template import patch_weights, template_array
from rtesi.simulation.cortex import Patch
from rtesi.simulation.head import misplace, mode_fields
from rtesi.simulation.waveforms import coloured_noise

_EYES = np.array([[-0.032, 0.062, -0.038], [0.032, 0.062, -0.038]])
_BACKGROUND_RMS = 15e-6


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Person:
    """Wears a cap whose electrodes are near, but not at, their nominal positions."""

    def __init__(self, rng: np.random.Generator, electrodes: Floats) -> None:
        worn = misplace(rng, electrodes, rng.uniform(0, 0.005), rng.uniform(0, 0.007))
        fields = mode_fields(worn, skull=log_uniform(rng, 0.5, 4))
        self._fields = fields - fields.mean(axis=0)
        self.blink_field, glance_field = _eye_fields(worn)

        self._exponent = rng.uniform(0.8, 1.8)
        eyes = np.column_stack([self.blink_field, 0.5 * glance_field]) * log_uniform(rng, 0.1, 1.5)
        self._mixing = np.column_stack([self._cortical_mixing(rng), eyes])
        self._sensor_noise = log_uniform(rng, 0.04, 0.35) * rng.lognormal(0, 0.5, (len(worn), 1))

    def field(self, patch: Patch) -> Floats:
        """Volts at each electrode for 1 A m in the patch, against the average reference."""
        volts: Floats = self._fields @ patch.modes
        return volts

    def background(
        self, rng: np.random.Generator, n_times: int, sfreq: float, drift: float = 0.0
    ) -> Samples:
        """Cortical 1/f activity, eye movements and sensor noise, in volts.

        `drift` is the log-normal sigma by which each part's strength strays from the usual.
        """
        n_channels, n_parts = self._mixing.shape
        parts = coloured_noise(rng, (n_parts, n_times), sfreq, self._exponent)
        noise = coloured_noise(rng, (n_channels, n_times), sfreq, self._exponent / 3)
        eeg = (self._mixing * rng.lognormal(0, drift, n_parts)) @ parts
        eeg += self._sensor_noise * rng.lognormal(0, drift, (n_channels, 1)) * noise
        referenced: Samples = _BACKGROUND_RMS * (eeg - eeg.mean(axis=0))
        return referenced

    def _cortical_mixing(self, rng: np.random.Generator) -> Floats:
        """Patterns whose sum has unit variance: fine and broad patches of uneven strength."""
        fine = self._fields @ template_array("source_modes")
        broad = fine @ patch_weights(0.02)
        covariance = np.zeros((len(fine), len(fine)))
        for fields, share in ((fine, 1.0), (broad, log_uniform(rng, 0.3, 5))):
            weighted = fields * rng.lognormal(0, rng.uniform(0.3, 1.2), fields.shape[1])
            covariance += share * weighted @ weighted.T / (weighted**2).sum()
        variances, patterns = np.linalg.eigh(covariance / covariance.diagonal().mean())
        mixing: Floats = patterns * np.sqrt(variances.clip(0))
        return mixing


def _eye_fields(electrodes: Floats) -> tuple[Floats, Floats]:
    """Unit-RMS patterns of a blink and a sideways glance: two dipoles in a uniform medium."""
    offsets = electrodes[:, None] - _EYES
    dipoles = (unit(offsets) / (offsets**2).sum(axis=2, keepdims=True)).sum(axis=1)
    blink, glance = dipoles @ [0, 0.6, 0.8], dipoles[:, 0]
    return (blink - blink.mean()) / blink.std(), (glance - glance.mean()) / glance.std()
