"""The spatial filters of `method = "adaptive"`. docs/features.md has the reasons."""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from rtesi.arrays import Floats, Mask
from rtesi.config.decoders import N_COMPONENTS
from rtesi.head.head import Head
from rtesi.head.mesh import fit_sphere, unit
from rtesi.quality.eyes import eye_covariance

_MAX_RANK = 64  # a denser cap has no further patterns that the cortex could make
# The parts of the noise model, over the mean variance of independent activity at all sources:
_MEASURED, _EYES = 10.0, 10.0
_SENSOR_NOISE = (32, 64), (0.2, 0.1)  # by the channels: a dense cap averages more of it away
_KEPT = 300.0  # likewise: the cost of changing the gain for the strongest component
_SOME_EYES = 0.05  # of `_EYES`; with less, blinks are a frontal area's main slow component
_USUAL_RESIDUAL = 2.0  # times the median electrode's, beyond which a residual is that one's noise
_RESIDUAL_FLOOR = 0.05  # of the model's, as bridged or interpolated channels have no residual
_DECODER_NOISE = 0.1  # of the measured covariance
_RING, _RING_WIDTH = 0.052, 0.012  # metres from a Laplacian's centre, as Hjorth's neighbours are
_AT_LAPLACIAN = 4.0  # the further weight of the variance that a component shares with it
_SURELY_INVERTED = -0.1  # the correlation with the Laplacian at which a rhythm's sign is changed


class SensorSpace:
    """The scalp patterns that the channels in use can tell apart, and the cortex's covariance."""

    def __init__(self, head: Head, rows: list[int], interpolation: Floats | None) -> None:
        """`rows` are the channels in use, and `interpolation` fills in the others."""
        part, self.head, self._interpolation = head.subset(rows), head, interpolation
        free = part.free_gain()
        fields = part.lead_field[:, :, None] if free is None else free
        reading = part.patterns * part.scales
        flat = fields.reshape(len(rows), -1)
        variances, turn = np.linalg.eigh(reading @ (flat @ flat.T) @ reading.T)
        reading = turn[:, -_MAX_RANK:].T @ reading

        self.basis: Floats = np.zeros((len(head.ch_names), len(reading)))
        """(channels, rank): turns a sample into patterns."""
        self.basis[rows] = reading.T
        self._fields, self._reading, self._n_channels = fields, reading, len(rows)
        self.identity = np.eye(len(reading))
        self.model_cov = self.normalized(np.diag(variances[-_MAX_RANK:]))
        """The covariance of independent activity at every source and in every direction."""
        self.noise_cov = self.model_cov + np.interp(len(rows), *_SENSOR_NOISE) * self.identity
        """That, and the usual noise of a sensor."""
        self._expected = self._residuals(self.noise_cov)

    @cached_property
    def eye_cov(self) -> Floats:
        """What to add to a noise model, so that a filter is blind to the eyes."""
        if not self.head.is_eeg:
            return 0 * self.identity
        return _EYES * self.normalized(self.basis.T @ eye_covariance(self.head) @ self.basis)

    def normalized(self, covariance: Floats) -> Floats:
        """Scale a covariance of patterns to a mean variance of 1 for each channel."""
        scaled: Floats = covariance * (self._n_channels / (covariance.trace() + 1e-100))
        return scaled

    def electrode_noise(self, band_cov: Floats) -> Floats:
        """Return what to add to `noise_cov` for the electrodes that are noisy in a band.

        Their residual is unusually large. It is a channel's variance that the others do not
        predict, and a source raises it little, as the neighbours see that too.
        """
        measured = self.normalized(band_cov) + _RESIDUAL_FLOOR * self.noise_cov
        ratios = self._residuals(measured) / self._expected
        excess = np.maximum(ratios / np.median(ratios) - _USUAL_RESIDUAL, 0) * self._expected
        added: Floats = self._reading * excess @ self._reading.T
        return added

    def fields(self, members: Mask) -> Floats:
        """Return some sources' patterns (rank, sources, 3) for 1 A m along x, y and z."""
        fields = np.tensordot(self._reading, self._fields[:, members], 1)
        return fields if fields.shape[2] == 3 else fields * self.head.sources.normals[members]

    def laplacian(self, position: Floats) -> tuple[str, Floats]:
        """Return the sensor nearest to a position, and that sensor less a ring around it."""
        sensors = self.head.sensors
        centre = int(np.linalg.norm(sensors - position, axis=1).argmin())
        logs = (
            -0.5 * ((np.linalg.norm(sensors - sensors[centre], axis=1) - _RING) / _RING_WIDTH) ** 2
        )
        logs[centre] = -np.inf
        # On a sparse cap the ring is further out, and still has several sensors.
        weights = -np.exp(np.minimum(logs - np.sort(logs)[-3], 0))
        weights /= -weights.sum()
        weights[centre] = 1
        if self._interpolation is not None:
            weights = weights @ self._interpolation
        return self.head.ch_names[centre], np.linalg.lstsq(self.basis, weights)[0]

    def release(self) -> None:
        """Free the lead field, which is large, once all beamformers have been made."""
        del self._fields

    def _residuals(self, covariance: Floats) -> Floats:
        weighted = np.linalg.solve(covariance, self._reading)
        variances: Floats = 1 / ((self._reading * weighted).sum(axis=0) + 1e-100)
        return variances


class Beamformer:
    """Filters with unit gain for an area's three main scalp patterns, whatever its folds.

    Covariances and filters are of a `SensorSpace`'s patterns, and the filters give A m. `noisy` is
    always that space's `electrode_noise`.
    """

    def __init__(self, space: SensorSpace, members: Mask, avoids_eyes: bool = False) -> None:
        """A slow band's filters should avoid the eyes. In other bands that only adds leakage."""
        sources, fields, self._space = space.head.sources, space.fields(members), space
        flat, mean = fields.reshape(len(fields), -1), fields.mean(axis=1)
        main = np.linalg.eigh(flat @ flat.T)[1][:, -N_COMPONENTS:]
        # Turned towards x, y and z, the patterns mean the same on every cap, as decoders need.
        left, _, right = np.linalg.svd(main.T @ mean)
        self._patterns = main @ left @ right
        self._noise_cov = space.noise_cov + (_SOME_EYES * space.eye_cov if avoids_eyes else 0)

        plain = self._unit_gain(self._noise_cov)
        whitener = np.linalg.inv(np.linalg.cholesky(plain.T @ self._noise_cov @ plain)).T
        gain = np.sqrt(((whitener.T @ plain.T @ flat) ** 2).sum(axis=0).mean())
        self._scaling = whitener / gain

        position = sources.positions[members].mean(axis=0)
        self.sensor, self._laplacian = space.laplacian(position)
        """The name of the sensor above the area, which sets the sign."""
        self._radial_field = mean @ unit(position - fit_sphere(sources.positions)[0] + 1e-9)

    def laplacian(self, noisy: Floats) -> Floats:
        """Return the Laplacian at `sensor`, with noisy electrodes predicted from the others."""
        return np.linalg.solve(self._noise_cov + noisy, self._noise_cov @ self._laplacian)

    def for_power(self, band_cov: Floats | None, noisy: Floats) -> Floats:
        """Return three filters that suppress a band's measured activity, but for the area's own.

        The head model is never exact, so a plain beamformer cancels a strong rhythm. Here the
        measured pattern of the area's strongest component keeps the gain that `_plain` gives it.
        """
        plain, space = self._plain(noisy), self._space
        if band_cov is None:
            return plain
        own = _explained_by(self._strongest(plain, band_cov, noisy), band_cov)
        kept = _KEPT * space.normalized(own)
        covariance = self._noise_cov + noisy + _MEASURED * space.normalized(band_cov - own) + kept
        pulled = np.linalg.solve(covariance, kept @ plain)
        lacking = self._scaling - self._patterns.T @ pulled
        filters: Floats = pulled + self._unit_gain(covariance) @ lacking
        return filters

    def for_rhythm(
        self, band_cov: Floats, noisy: Floats, at_laplacian: bool, before: Floats | None
    ) -> Floats:
        """Return one filter for a band's strongest component, signed as the Laplacian above it.

        An area often has several components of like size, and one that the Laplacian does not see
        has no sure sign. So if the Laplacian has a rhythm, `at_laplacian` favours those that it
        sees. Where it hardly sees the result, the sign stays that of the filter `before`.
        """
        laplacian = self.laplacian(noisy)
        favoured = band_cov + _AT_LAPLACIAN * at_laplacian * _explained_by(laplacian, band_cov)
        rhythm = self._strongest(self._plain(noisy), favoured, noisy)
        if before is not None and rhythm @ band_cov @ before < 0:
            rhythm = -rhythm
        sizes = np.sqrt((rhythm @ band_cov @ rhythm) * (laplacian @ band_cov @ laplacian))
        limit = 0 if before is None else _SURELY_INVERTED * sizes
        return -rhythm if rhythm @ band_cov @ laplacian < limit else rhythm

    def radial(self, noisy: Floats, without_eyes: bool) -> Floats:
        """Return one filter with unit gain for the area's current towards the scalp."""
        noise_cov = self._noise_cov + noisy + (self._space.eye_cov if without_eyes else 0)
        weights: Floats = np.linalg.solve(noise_cov, self._radial_field)
        weights /= weights @ self._radial_field
        return weights

    def for_decoder(self, band_cov: Floats) -> Floats:
        """Return the three filters of a plain beamformer, in no particular unit."""
        space = self._space
        return self._unit_gain(space.normalized(band_cov) + _DECODER_NOISE * space.identity)

    def _plain(self, noisy: Floats) -> Floats:
        """Return the filters (rank, 3) from the head model and the electrodes' noise alone."""
        filters: Floats = self._unit_gain(self._noise_cov + noisy) @ self._scaling
        return filters

    def _unit_gain(self, covariance: Floats) -> Floats:
        weighted = np.linalg.solve(covariance, self._patterns)
        filters: Floats = weighted @ np.linalg.inv(self._patterns.T @ weighted)
        return filters

    def _strongest(self, filters: Floats, band_cov: Floats, noisy: Floats) -> Floats:
        """Return the mix of some filters in which a band stands out most from the noise."""
        noise_cov = filters.T @ (self._noise_cov + noisy) @ filters
        mixes = eigh(filters.T @ band_cov @ filters, noise_cov)[1]
        strongest: Floats = filters @ unit(mixes[:, -1])
        return strongest


def _explained_by(weights: Floats, covariance: Floats) -> Floats:
    """Return the part of a covariance that one filter's output accounts for."""
    pattern = covariance @ weights
    part: Floats = np.outer(pattern, pattern) / (weights @ pattern + 1e-200)
    return part
