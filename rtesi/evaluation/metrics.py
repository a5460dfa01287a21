"""Scores of a power map against the true source, in metres."""

import numpy as np
from scipy.spatial.distance import cdist

from rtesi.arrays import Floats


def localization_error(power: Floats, positions: Floats, centre: Floats) -> float:
    """From the peak, searched over the whole cortex, to the true centre."""
    return float(np.linalg.norm(positions[power.argmax()] - centre))


def dispersion(power: Floats, positions: Floats, patch: Floats) -> float:
    """The power-weighted RMS distance to the nearest point of the true patch."""
    distances = cdist(positions, patch).min(axis=1)
    return float(np.sqrt(np.average(distances**2, weights=power)))
