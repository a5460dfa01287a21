"""The filters and scales of a plan's features, for one calibration and one set of channels."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rtesi.arrays import Analytic, Floats, Samples
from rtesi.config.features import AMPLITUDE, CERTAINTY, FREQUENCY, Feature
from rtesi.config.plan import Plan
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.features import taps
from rtesi.features.alpha_peak import USUAL_PEAK, alpha_peak
from rtesi.features.decoder import Classifier
from rtesi.features.design import KernelDesign, wide_bands
from rtesi.features.formulas import Formulas
from rtesi.features.measures import Measure, MovingAverage, NewAverage, measures_of, run_measures
from rtesi.features.rois import roi_members
from rtesi.features.scales import Scale, scale_of
from rtesi.features.sensor_space import SensorSpace
from rtesi.features.tracing import trace
from rtesi.head.head import Head
from rtesi.quality.findings import Finding

_BASELINE_LENGTH = 3000  # samples, at the calibration's end, that a scale is measured on
_UNITS = {"band_power": "(A m)^2", "phase": "radians", "slow_potential": "A m"}
_OF_PHASE = {
    AMPLITUDE: ("amplitude", "A m"),
    CERTAINTY: ("certainty", ""),
    FREQUENCY: ("frequency", "Hz"),
}
_NO_PEAK = Finding(
    "alpha",
    f"The calibration shows no alpha peak, so bands that follow it count from {USUAL_PEAK:g} Hz. "
    "Recalibrate with the participant at ease, or give those bands in Hz.",
)


class FeatureFilters:
    """All that turns EEG into a plan's features and is known before the stream runs.

    A feature reads one or more analytic signals, each of one spatial filter in one band.
    """

    def __init__(
        self,
        plan: Plan,
        head: Head,
        sensor_space: Callable[[], SensorSpace],
        fixed_filters: Callable[[Floats], Floats],
        baseline: Samples | None,
        wide_baselines: Mapping[str, Analytic],
        amplifier_delay: float,
    ) -> None:
        """`fixed_filters` turns weights (ROIs, sources) into filters (ROIs, channels)."""
        self.plan, self.names, self.amplifier_delay = plan, plan.names, amplifier_delay
        self.findings: list[Finding] = []
        """What the calibration lacks for these features."""
        self.alpha_peak: float | None = None
        """In Hz, if a feature follows it and the calibration has one."""
        if baseline is not None and any(each.follows_alpha for each in plan.features):
            self.alpha_peak = alpha_peak(head, baseline)
            self.findings += [] if self.alpha_peak else [_NO_PEAK]
        features = [each.at_alpha_peak(self.alpha_peak or USUAL_PEAK) for each in plan.features]
        members = roi_members(plan, head.sources)
        self.design = KernelDesign(
            features, members, head, sensor_space, fixed_filters, amplifier_delay
        )
        self.kernel, self.statistics = self.design.at_rest(baseline)
        self.by_name = {
            f.name: (f, rows) for f, rows in zip(features, self.design.rows, strict=True)
        }
        """Each feature with its band in Hz, and the indices of its analytic signals."""

        self.warm_up = round(OUTPUT_SFREQ * max(map(_settling_time, features), default=0))
        """The samples that the slowest average needs."""
        self.memory = self.kernel.memory
        """The samples for which the slowest band filter remembers an artifact."""
        self.phases = [
            (each.name, each.name + FREQUENCY if each.is_adaptive else None, sum(each.band) / 2)
            for each in features
            if each.kind == "phase"
        ]
        """Each phase's name, the name of its measured frequency if any, and its band's centre."""
        self.without_rhythm = [
            each.name
            for each in features
            if each.kind == "phase" and each.is_adaptive and baseline is not None
            if not self.design.is_at_laplacian(each)
        ]
        """The adaptive phases whose band has no peak in the calibration."""
        scaled = {each.name: each for each in features if each.scale}
        usual = self._at_rest(baseline, wide_baselines) if scaled and baseline is not None else {}
        self._scales = {name: scale_of(each, usual.get(name)) for name, each in scaled.items()}
        n_signals = len({row for rows in self.design.rows for row in rows})
        self.formulas = Formulas(features, self._new_measures, self._scales, n_signals)
        self.lacks_baseline = baseline is not None and not scaled.keys() <= usual.keys()
        """Whether a scale is constant, as the calibration was taken without its wide band."""
        if self.lacks_baseline:
            self.findings.append(_no_baseline(min(scaled.keys() - usual.keys())))
        self.description = self._describe(features)
        """Each value's name, kind, unit and delay."""

    def means_at_rest(self, baseline: Samples, wide: Mapping[str, Analytic]) -> dict[str, float]:
        """Return the mean of each value that a baseline gives, as it would have been published."""
        return {
            name: _scaled_mean(course, self._scales.get(name))
            for name, course in self._at_rest(baseline, wide).items()
        }

    def _new_measures(self, new: NewAverage = MovingAverage) -> dict[str, Measure]:
        """Return a measure for each value other than a decoder's, with its averages empty."""
        return {
            name: measure
            for each, rows in self.by_name.values()
            if not each.decoder
            for name, measure in zip(each.names, measures_of(each, rows, new), strict=True)
        }

    def new_classifiers(self) -> list[tuple[list[str], Classifier]]:
        """Return the names of each decoder's values, and its classifier."""
        return [
            (e.names, Classifier(e.decoder, rows)) for e, rows in self.by_name.values() if e.decoder
        ]

    def _at_rest(self, baseline: Samples, wide: Mapping[str, Analytic]) -> dict[str, Floats]:
        """Return the time course of each value that the baseline gives, once it has settled."""
        eeg, kernel = baseline.T[-_BASELINE_LENGTH:], self.kernel
        in_bands = {band: wide.get(band.key, 0j * baseline).T for band in kernel.wide}
        courses = run_measures(self._new_measures(), kernel.courses(eeg, len(eeg), in_bands))
        for each, _ in self.by_name.values():
            lacks_band = any(band.key not in wide for band in wide_bands(each))
            if lacks_band or not set(each.operands) <= courses.keys():
                del courses[each.name]
        settled = min(kernel.length + self.warm_up, len(eeg) // 2)
        return {name: course[settled:] for name, course in courses.items()}

    def _describe(self, features: list[Feature]) -> list[dict[str, Any]]:
        described: dict[str, dict[str, Any]] = {}
        for each in features:
            delays = [described[name]["delay"] for name in each.operands]
            delay = max(delays) + math.log(2) * each.smoothing if delays else _delay(each)
            unit = each.scale or _UNITS.get(each.kind, "")
            for name in each.names:
                described[name] = {"name": name, "kind": each.kind, "unit": unit, "delay": delay}
                if each.kind == "phase" and name != each.name:
                    kind, own_unit = _OF_PHASE[name.removeprefix(each.name)]
                    described[name] |= {"kind": kind, "unit": own_unit, "delay": None}
            if each.is_adaptive and each.band and not each.decoder:
                described[each.name]["band"] = list(each.band)
            if each.is_adaptive and each.kind == "phase":
                described[each.name]["sensor"] = self.design.sensor_above(each)
        return list(described.values())


def _scaled_mean(course: Floats, scale: Scale | None) -> float:
    if scale is None:
        return float(course.mean())
    scaled = trace(lambda inputs: {"value": scale(inputs[0])}, 1)
    return float(np.mean([scaled([value])["value"] for value in course.tolist()]))


def _settling_time(feature: Feature) -> float:
    filters = max((band.settling_time for band in wide_bands(feature)), default=0)
    return feature.averaging_time + filters


def _delay(feature: Feature) -> float:
    """Return the seconds until a feature is half way to a new level."""
    averaging = feature.smoothing + feature.window / 2
    if feature.kind == "phase":
        return 0.0
    if bands := wide_bands(feature):
        return bands[0].delay + math.log(2) * averaging
    if feature.decoder:
        return taps.rise_time(taps.sharp_taps, feature.band, 0) + feature.window / 2
    if not feature.is_adaptive:
        return taps.rise_time(taps.envelope_taps, feature.band, averaging)
    if feature.kind != "band_power":
        return taps.rise_time(taps.sharp_taps, feature.band, averaging)
    delay = feature.delay or taps.usual_delay(*feature.band)
    return taps.rise_time(taps.quick_taps, (*feature.band, delay), averaging)


def _no_baseline(name: str) -> Finding:
    return Finding(
        "band",
        f'The calibration was taken without the band of "{name}", whose scale so stays neutral. '
        "Recalibrate, or give the resting recording itself with --calibration.",
    )
