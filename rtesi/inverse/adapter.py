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
        norm = np.sqrt((fields**2).sum(axis=0).mean())  # keeps both factors within float32
        whitener, fields = whitener / norm, fields / norm

        patches = fields @ patch_weights(settings.patch_width) if settings.patch_width else fields
        gram = patches @ patches.T
        gram += settings.lambda2 * gram.diagonal().mean() * np.eye(len(gram))
        kernel = np.linalg.solve(gram, patches).T
        resolution = np.einsum("sc,cs->s", kernel, patches)
        # One common factor leaves sLORETA's map as it is, and gives a typical source unit gain.
        kernel /= np.sqrt(resolution * np.median(resolution))[:, None]

        # Not folded into the kernel: in single precision a large common signal would not cancel.
        self._whitener: Floats = whitener.T
        self._kernel = np.ascontiguousarray(kernel.T, np.float32)

    def apply(self, eeg: Floats) -> Floats:
        """Volts (..., channels) to the standardized map (..., sources), in A m."""
        source_map: Floats = (eeg @ self._whitener).astype(np.float32) @ self._kernel
        return source_map
