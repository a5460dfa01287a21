"""Freeing a network's input of the signal's size."""

import numpy as np

from rtesi.arrays import Floats

SILENCE = 1e-32  # (A m) ** 2, far below any EEG


def normalize(maps: Floats, energies: Floats) -> tuple[Floats, Floats, Floats]:
    """Both (..., sources) as they would be for any size of signal, and that size in A m."""
    level = energies.sum(axis=-1, keepdims=True) / energies.shape[-1] + SILENCE
    size = np.sqrt(level)
    return maps / size, energies / level, size


def window_size(inputs: Floats) -> Floats:
    """The RMS of each (..., times, inputs), in that many dimensions."""
    size: Floats = np.sqrt(np.square(inputs).mean(axis=(-2, -1), keepdims=True) + SILENCE)
    return size
