"""Which spatial filters and band filters a plan's features need, and making them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from rtesi.arrays import Analytic, Floats, Mask, Samples
from rtesi.config.decoders import N_COMPONENTS
from rtesi.config.features import Feature, is_wide
from rtesi.config.places import Roi
from rtesi.dsp.wide_band import WideBand
from rtesi.features import taps
from rtesi.features.beamformer import Beamformer
from rtesi.features.decoder import inverse_root
from rtesi.features.forecast import Forecast, power_spectrum, segment_length
from rtesi.features.kernel import Kernel
from rtesi.features.sensor_space import SensorSpace
from rtesi.head.head import Head

Band = tuple[float, ...]

_EYES_BELOW = 7  # Hz
_DRIFT, _HISS = (1, 4), (25, 40)  # Hz, where a poor contact shows best


class Role(Enum):
    """What a spatial filter is for."""

    FIXED = auto()
    POWER = auto()
    RHYTHM = auto()
    SLOW = auto()
    DECODER = auto()


@dataclass(frozen=True)
class Spatial:
    """One request for spatial filters. `band` is the band that they adapt to, if any."""

    role: Role
    rois: tuple[Roi, ...]
    band: Band = ()

    @property
    def has_eyes(self) -> bool:
        """Whether blinks and eye movements are strong in its band."""
        return bool(self.band) and self.band[0] < _EYES_BELOW and self.role is not Role.DECODER

    @property
    def n_filters(self) -> int:
        return N_COMPONENTS * len(self.rois) if self.role in (Role.POWER, Role.DECODER) else 1


@dataclass(frozen=True)
class Temporal:
    """One request for a band filter: a function of `taps` and its arguments."""

    design: Callable[..., Analytic]
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Forecasting:
    """One request for one of a rhythm's three forecast filters."""

    rhythm: Spatial
    number: int


Signal = tuple[Spatial, int, Temporal | Forecasting | WideBand]
"""An analytic signal: a spatial request, which of its filters, and the filter in time."""


@dataclass
class Statistics:
    """What the adaptive filters have learnt of a person. Entries are replaced, never changed."""

    band_covs: dict[Band, Floats] = field(default_factory=dict)
    electrode_noise: dict[Band, Floats] = field(default_factory=dict)
    """In each band; that of `()` is the baseline's, for the filters that do not adapt."""
    rhythms: dict[Spatial, Floats] = field(default_factory=dict)
    """Each rhythm's present spatial filter."""
    spectra: dict[Spatial, Floats] = field(default_factory=dict)
    """The power spectrum of each rhythm whose phase is forecast."""


class KernelDesign:
    """Makes the kernel of some features, for any state of adaptation."""

    def __init__(
        self,
        features: Sequence[Feature],
        members: Mapping[Roi, Mask],
        head: Head,
        sensor_space: Callable[[], SensorSpace],
        fixed_filters: Callable[[Floats], Floats],
        lead: float,
    ) -> None:
        """`fixed_filters` turns weights (ROIs, sources) into filters (ROIs, channels).

        Phases are forecast for `lead` seconds after the newest sample.
        """
        by_feature = [_signals(each) for each in features]
        signals = list(dict.fromkeys(signal for own in by_feature for signal in own))
        self._usual = [each for each in signals if not isinstance(each[2], WideBand)]
        self._wide: dict[WideBand, list[Signal]] = {}
        for signal in signals:
            if isinstance(signal[2], WideBand):
                self._wide.setdefault(signal[2], []).append(signal)
        ordered = [*self._usual, *(signal for own in self._wide.values() for signal in own)]
        self.rows = [list(map(ordered.index, own)) for own in by_feature]
        """For each feature, the indices of its analytic signals."""

        self._spatials = list(dict.fromkeys(signal[0] for signal in signals))
        self._columns = list(dict.fromkeys(signal[:2] for signal in self._usual))
        self._temporals = list(dict.fromkeys(signal[2] for signal in self._usual))
        self._picks = np.array(
            [
                self._columns.index(each[:2]) * len(self._temporals)
                + self._temporals.index(each[2])
                for each in self._usual
            ],
            int,
        )
        self._n_channels = len(head.ch_names)
        self._forecasts = {
            each.rhythm: Forecast(each.rhythm.band, lead)
            for each in self._temporals
            if isinstance(each, Forecasting)
        }
        self._at_laplacian: set[Spatial] = set()  # the rhythms that a Laplacian shows at rest
        self._constant: dict[Spatial, Floats] = {}
        if fixed := [each for each in self._spatials if each.role is Role.FIXED]:
            weights = np.array([head.sources.mean_of(members[each.rois[0]]) for each in fixed])
            self._constant = dict(zip(fixed, fixed_filters(weights)[:, :, None], strict=True))
        others = [each for each in self._spatials if each.role is not Role.FIXED]
        if others:
            self._space = space = sensor_space()
            self._beamformers = {
                (roi, has_eyes): Beamformer(space, members[roi], has_eyes)
                for roi, has_eyes in {(roi, each.has_eyes) for each in others for roi in each.rois}
            }
            space.release()
        self._adapting = [each for each in others if each.band and each.role is not Role.DECODER]
        self.is_adaptive = bool(self._adapting)
        """Whether the kernel follows the stream."""

    def at_rest(self, baseline: Samples | None) -> tuple[Kernel, Statistics]:
        """Return the first kernel and what it has learnt from a baseline. Call this once."""
        statistics, eeg = Statistics(), None if baseline is None else baseline.T
        if eeg is not None and any(each.role is not Role.FIXED for each in self._spatials):
            self._examine_baseline(statistics, eeg @ self._space.basis)
        for each in (each for each in self._spatials if each not in self._adapting):
            if each.role is Role.DECODER:
                self._constant[each] = self._decoder_filters(each, eeg)
            elif each.role is not Role.FIXED:
                self._constant[each] = self._filters(each, statistics)
        if eeg is not None and self.is_adaptive:
            self.learn(statistics, eeg, len(eeg), 1.0)
        return self.kernel(statistics), statistics

    def learn(self, statistics: Statistics, eeg: Floats, n_new: int, share: float) -> None:
        """Mix a `share` of the newest `n_new` of unflagged (times, channels) into `statistics`."""
        patterns = eeg @ self._space.basis
        for band in {each.band for each in self._adapting}:
            _mix(statistics.band_covs, band, taps.band_covariance(patterns, n_new, band), share)
            noise = self._space.electrode_noise(statistics.band_covs[band])
            statistics.electrode_noise[band] = noise
        for each in (each for each in self._adapting if each.role is Role.RHYTHM):
            rhythm = statistics.rhythms[each] = self._beamformer(each).for_rhythm(
                statistics.band_covs[each.band],
                statistics.electrode_noise[each.band],
                each in self._at_laplacian,
                statistics.rhythms.get(each),
            )
            if each in self._forecasts and len(eeg) >= (length := segment_length(each.band[0])):
                course = patterns[-max(length, n_new) :] @ rhythm
                _mix(statistics.spectra, each, power_spectrum(course, length), share)

    def kernel(self, statistics: Statistics) -> Kernel:
        filters = self._constant | {e: self._filters(e, statistics) for e in self._adapting}
        forecasts = {
            each: forecast.taps(statistics.spectra.get(each))
            for each, forecast in self._forecasts.items()
        }

        def matrix(columns: Sequence[tuple[Spatial, int]]) -> Floats:
            stacked = np.reshape(
                [filters[each][:, k] for each, k in columns], (-1, self._n_channels)
            )
            return np.ascontiguousarray(stacked.T)

        temporal = [
            forecasts[each.rhythm][each.number]
            if isinstance(each, Forecasting)
            else each.design(*each.arguments)
            for each in self._temporals
            if not isinstance(each, WideBand)
        ]
        wide = {band: matrix([each[:2] for each in own]) for band, own in self._wide.items()}
        return Kernel(matrix(self._columns), Kernel.stacked(temporal), self._picks, wide)

    def sensor_above(self, feature: Feature) -> str:
        """Return the name of the sensor that sets the sign of an adaptive phase."""
        return self._beamformer(_signals(feature)[0][0]).sensor

    def is_at_laplacian(self, feature: Feature) -> bool:
        """Whether the baseline shows an adaptive phase's rhythm at the Laplacian above it."""
        return _signals(feature)[0][0] in self._at_laplacian

    def _examine_baseline(self, statistics: Statistics, patterns: Floats) -> None:
        """Measure what stays as the baseline has it: poor contacts, and the Laplacians' rhythms."""
        covariances = (taps.band_covariance(patterns, len(patterns), b) for b in (_DRIFT, _HISS))
        noisy = np.add(*map(self._space.electrode_noise, covariances))
        statistics.electrode_noise[()] = noisy
        for each in (each for each in self._adapting if each.role is Role.RHYTHM):
            if len(patterns) >= (length := segment_length(each.band[0])):
                laplacian = self._beamformer(each).laplacian(noisy)
                spectrum = power_spectrum(patterns @ laplacian, length)
                if Forecast(each.band, 0).has_rhythm(spectrum):
                    self._at_laplacian.add(each)

    def _beamformer(self, request: Spatial) -> Beamformer:
        return self._beamformers[request.rois[0], request.has_eyes]

    def _filters(self, request: Spatial, statistics: Statistics) -> Floats:
        """Return the filters (channels, filters) of one area."""
        beamformer = self._beamformer(request)
        noisy = statistics.electrode_noise.get(request.band, 0 * self._space.identity)
        if request.role is Role.POWER:
            weights = beamformer.for_power(statistics.band_covs.get(request.band), noisy)
        elif request in statistics.rhythms:
            weights = statistics.rhythms[request][:, None]
        else:
            weights = beamformer.radial(noisy, without_eyes=request.role is Role.SLOW)[:, None]
        filters: Floats = self._space.basis @ weights
        return filters

    def _decoder_filters(self, request: Spatial, eeg: Floats | None) -> Floats:
        """Return a decoder's filters, whose signals are white at rest on any cap and any day."""
        space = self._space
        band_cov = space.model_cov
        if eeg is not None:
            band_cov = taps.band_covariance(eeg @ space.basis, len(eeg), request.band)
        beamformers = (self._beamformers[roi, request.has_eyes] for roi in request.rois)
        weights = np.hstack([each.for_decoder(band_cov) for each in beamformers])
        filters: Floats = space.basis @ weights @ inverse_root(weights.T @ band_cov @ weights)
        return filters


def _mix(averages: dict[Any, Floats], key: object, value: Floats, share: float) -> None:
    averages[key] = (1 - share) * averages[key] + share * value if key in averages else value


def wide_bands(feature: Feature) -> list[WideBand]:
    """Return the filters at the stream's own rate that a feature needs."""
    return [each[2] for each in _signals(feature) if isinstance(each[2], WideBand)]


def _signals(feature: Feature) -> list[Signal]:
    """List the analytic signals that a feature reads, in the order that its measure expects."""
    kind, band, rois = feature.kind, feature.band, feature.rois
    if not feature.is_adaptive:
        design = taps.phase_taps if kind == "phase" else taps.envelope_taps
        return [(Spatial(Role.FIXED, (roi,)), 0, Temporal(design, band)) for roi in rois]
    if kind == "slow_potential":
        slow = WideBand((), feature.baseline, feature.marker)
        return [(Spatial(Role.SLOW, (roi,)), 0, slow) for roi in rois]
    if kind == "phase":
        rhythm = Spatial(Role.RHYTHM, rois, band)
        return [(rhythm, 0, Forecasting(rhythm, number)) for number in range(3)]
    if feature.decoder:
        request = Spatial(Role.DECODER, rois, band)
        return [(request, k, Temporal(taps.sharp_taps, band)) for k in range(request.n_filters)]
    if not rois:
        return []
    bands = [band, feature.total] if feature.total else [band]
    is_any_wide = any(map(is_wide, bands))
    temporals: list[Temporal | WideBand]
    if is_any_wide:
        temporals = [WideBand(each) for each in bands]
    elif kind == "band_power":
        temporals = [Temporal(taps.quick_taps, (*band, feature.delay or taps.usual_delay(*band)))]
    else:
        temporals = [Temporal(taps.sharp_taps, each) for each in bands]
    role = Role.POWER if kind.endswith("power") else Role.RHYTHM
    requests = [Spatial(role, (roi,), () if is_any_wide else bands[-1]) for roi in rois]
    return [(each, k, t) for t in temporals for each in requests for k in range(each.n_filters)]
