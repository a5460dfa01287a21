"""What a network reads, and how its answer gets a physical scale."""

import numpy as np

from rtesi.arrays import Floats

_SILENCE = np.float32(1e-32)  # (A m) ** 2, far below any EEG
_WEAK_FIELD = 0.03


def normalize(maps: Floats, energies: Floats) -> tuple[Floats, Floats]:
    """Free both (..., sources) of the signal's size, so that doubling it changes neither."""
    level = energies.sum(axis=-1, keepdims=True) / energies.shape[-1] + _SILENCE
    return maps / np.sqrt(level), energies / level


def rescale(pattern: Floats, lead_field: Floats, eeg: Floats) -> Floats:
    """The multiple of a source pattern that explains one sample of whitened EEG best.

    A pattern that barely reaches the electrodes could explain noise with a huge current, so
    its own size counts against it.
    """
    field = lead_field @ pattern
    size = field @ field + _WEAK_FIELD * (pattern @ pattern) + _SILENCE
    currents: Floats = pattern * (field @ eeg / size)
    return currents
