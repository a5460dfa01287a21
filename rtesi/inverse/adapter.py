"""The linear map that makes every cap and person look alike to a network."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from rtesi.arrays import Floats
from rtesi.head.template import patch_weights


@dataclass(frozen=True)
class AdapterSettings:
    lambda2: float
    patch_width: float = 0.0
    """Sigma, in metres, of the Gaussian patches to look for; 0 looks for single sources."""


class Adapter:
    """Average reference, whitening against the background, then sLORETA."""

    def __init__(self, lead_field: Floats, background: Floats, settings: AdapterSettings) -> None:
        reference = helmert(len(lead_field))  # an orthonormal basis of the zero-mean patterns
        variances, patterns = np.linalg.eigh(reference @ background @ reference.T)
        whitener = (patterns / np.sqrt(variances)).T @ reference
        fields = whitener @ lead_field
        # Whitened fields of unit mean energy: whitened EEG is then in ampere-metres too.
        norm = np.sqrt((fields**2).sum(axis=0).mean())
        whitener, fields = whitener / norm, fields / norm

        patches = fields @ patch_weights(settings.patch_width) if settings.patch_width else fields
        gram = patches @ patches.T
        gram += settings.lambda2 * gram.diagonal().mean() * np.eye(len(gram))
        kernel = np.linalg.solve(gram, patches).T
        resolution = np.einsum("sc,cs->s", kernel, patches)
        # One common factor leaves sLORETA's map as it is, and gives a typical source unit gain.
        kernel /= np.sqrt(resolution * np.median(resolution))[:, None]

        self.whitener: Floats = whitener
        """(channels - 1, channels)"""
        self.lead_field: Floats = np.ascontiguousarray(fields, np.float32)
        """(channels - 1, sources), whitened"""
        self.kernel: Floats = np.ascontiguousarray(kernel.T, np.float32)
        """(channels - 1, sources): whitened EEG times this is the standardized map"""

    def whiten(self, eeg: Floats) -> Floats:
        """(..., channels) to (..., channels - 1)."""
        return (eeg @ self.whitener.T).astype(np.float32)
