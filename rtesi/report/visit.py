"""What a report says of one recording, gathered in one pass with bounded memory."""

import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtesi.arrays import Floats, Mask
from rtesi.config.options import Options
from rtesi.dsp.preprocess import OUTPUT_SFREQ, response
from rtesi.features.band_map import FREQUENCIES, SEGMENT, BandMap, covariance_in, segment_spectra
from rtesi.io.recording import folder
from rtesi.offline.phases import Hits, Rhythms
from rtesi.offline.playback import Playback
from rtesi.pipeline.output import Output
from rtesi.pipeline.sources import Hop
from rtesi.study.feedback import FeatureValues
from rtesi.wire import SPOILING

BANDS = {"theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0)}
FLAGS = ("artifact", "gap", "mismatch", "stimulation", "uncalibrated", "warming-up")
WHOLE = "whole recording"

_MOST_CONDITIONS, _AFTER_MARKER = 8, 4.0


@dataclass
class Stretch:
    """One block, or all the time from one marker on. `start` and `stop` count hops."""

    name: str
    kind: str
    start: int
    stop: int = 0
    triggers: tuple[str, ...] | None = None
    means: dict[str, float] | None = None
    """Of a baseline block that has calibrated: each value's mean, on the scales that it has set."""


@dataclass
class Condition:
    """The summed spectra of all stretches of one name."""

    count: int = 0
    power: Floats = field(default_factory=lambda: np.zeros(len(FREQUENCIES)))
    covariances: dict[str, Floats] = field(default_factory=dict)


class Visit(Output):
    """A recording's flags, values, rewards and spectra, from putting it through the pipeline."""

    def __init__(self, path: Path, options: Options, on_progress: Callable[[float], None]) -> None:
        self.path, self.options = path, options
        self._playback = playback = Playback(path, options)
        self.pipeline, self.recording = playback.pipeline, playback.recording
        self.is_blinded = self.pipeline.feedback.substitute is not None
        self.stretches: list[Stretch] = []
        self.conditions: dict[str, Condition] = defaultdict(Condition)
        self.rewards: dict[str, list[int]] = defaultdict(list)
        """The hops at which each trigger has fired."""
        self.bads: Counter[str] = Counter()
        """The hops for which each channel was left out."""
        self._series: dict[tuple[str, str], array[float]] = {}
        self._times, self._flags = array("d"), array("B")
        self._rhythms, self._pending = Rhythms(self.pipeline), list[tuple[Floats, bool]]()
        self._name: str | None = None
        self._n_pending = 0
        self._calibration = self.pipeline.operators.current.calibration
        self._markers = [] if options.blocks.declared else self._common_markers()
        for share in playback.play(self):
            on_progress(share)
        self._add_spectra()
        self.times: Floats = np.array(self._times)
        if self.stretches:
            self.stretches[-1].stop = self.stretches[-1].stop or len(self.times)
        self.hits: list[Hits] = self._rhythms.hits(playback)
        self.journal: list[dict[str, Any]] = [json.loads(text) for text in self.recording.journal]
        found = folder.find_folder(self.recording.path)
        self.settings = (found / folder.SETTINGS).read_text("utf-8-sig") if found else None

    @property
    def has_blocks(self) -> bool:
        return any(each.kind != "marker" for each in self.stretches)

    def series(self, what: str, name: str) -> Floats:
        """Return one of "shown", "own", "threshold" or "score" at each hop; NaN where it lacks."""
        kept = np.array(self._series.get((what, name), ()))
        return np.pad(kept, (0, len(self.times) - len(kept)), constant_values=np.nan)

    def flagged(self, *flags: str) -> Mask:
        bits = sum(1 << FLAGS.index(flag) for flag in flags)
        return np.array(self._flags, np.uint8) & bits > 0

    def spectra(self) -> dict[str, Floats]:
        """Return each condition's mean density, in uV^2/Hz at `FREQUENCIES`, as at the scalp."""
        gains = np.maximum(abs(response(FREQUENCIES)) ** 2, 1e-6)
        scale = 2e12 / OUTPUT_SFREQ / (np.hanning(SEGMENT) ** 2).sum() / gains
        return {name: scale * each.power / each.count for name, each in self.conditions.items()}

    def maps(self) -> dict[str, dict[str, Floats]]:
        """Return the sources' dB against the last calibration, by condition and band."""
        operator = self.pipeline.operators.current
        if operator.calibration is None:
            return {}
        space = operator.sensor_space()
        band_map, maps = (
            BandMap(space, operator.calibration.samples),
            defaultdict[str, dict[str, Floats]](dict),
        )
        for band, edges in BANDS.items():
            for name, each in self.conditions.items():
                covariance = space.basis.T @ each.covariances[band] @ space.basis / each.count
                maps[name][band] = band_map.decibels(covariance, edges)
        return maps

    def wants_sources(self) -> bool:
        return False

    def features(self, features: FeatureValues) -> None:
        count = len(self._times)
        self._rhythms.features(features)
        self._flags.append(
            sum(1 << bit for bit, flag in enumerate(FLAGS) if flag in features.flags)
        )
        for what, values in (
            ("shown", features.values),
            ("own", features.own or {}),
            ("threshold", features.thresholds or {}),
            ("score", {"": features.score}),
        ):
            for name, value in values.items():
                kept = self._series.setdefault((what, name), array("f" if what == "score" else "d"))
                kept.extend([np.nan] * (count - len(kept)))
                kept.append(value)
        for event in features.events:
            self.rewards[event.name].append(count)
        for each in features.protocol_events:
            self._end_stretch()
            if block := each.block:
                self.stretches.append(Stretch(block.name, block.kind, count, 0, block.triggers))

    def flush(self, hop: Hop) -> None:
        self._rhythms.flush(hop)
        time = self.recording.timeline.seconds(self._playback.times.file_sample(hop.sample))
        self._follow_markers(time)
        self._times.append(time)
        self.bads.update(self.pipeline.bads.keys())
        is_open = self.stretches and not self.stretches[-1].stop
        if (calibration := hop.operator.calibration) is not self._calibration:
            self._calibration, features = calibration, hop.operator.features
            if calibration and is_open and (last := self.stretches[-1]).kind == "baseline":
                last.means = features.means_at_rest(calibration.samples, calibration.wide)
        name = self.stretches[-1].name if is_open else None if self.stretches else WHOLE
        if name != self._name or self._n_pending >= 10 * SEGMENT:
            self._add_spectra()
        self._name, self._n_pending = name, self._n_pending + len(hop.eeg)
        self._pending.append((hop.eeg, SPOILING.isdisjoint(hop.flags)))

    def _common_markers(self) -> list[tuple[float, str]]:
        """Return the markers of the commonest names, last first."""
        markers = self._playback.times.markers
        names = dict(Counter(name for _, name in markers).most_common(_MOST_CONDITIONS))
        return [each for each in markers[::-1] if each[1] in names]

    def _follow_markers(self, time: float) -> None:
        while self._markers and self._markers[-1][0] <= time:
            self._end_stretch()
            self.stretches.append(Stretch(self._markers.pop()[1], "marker", len(self._times)))
        # A marker that stands alone may begin a long condition. One of many is a trial.
        last = self.stretches[-1] if self.stretches else None
        is_trial = last and last.kind == "marker" and len(self.recording.markers) > _MOST_CONDITIONS
        if (
            last
            and is_trial
            and (len(self._times) - last.start) * self.pipeline.hop > _AFTER_MARKER
        ):
            self._end_stretch()

    def _end_stretch(self) -> None:
        if self.stretches and not self.stretches[-1].stop:
            if self.stretches[-1].start == len(self._times):
                self.stretches.pop()
            else:
                self.stretches[-1].stop = len(self._times)

    def _add_spectra(self) -> None:
        pending, self._pending, self._n_pending = self._pending, [], 0
        name = self._name
        if not pending or name is None or (name == WHOLE and self.stretches):
            return
        is_clean = np.concatenate([np.full(len(eeg), clean) for eeg, clean in pending])
        eeg = np.vstack([eeg for eeg, _ in pending])
        spectra = segment_spectra(eeg - eeg.mean(axis=1, keepdims=True), is_clean)
        if len(spectra) and (name in self.conditions or len(self.conditions) < _MOST_CONDITIONS):
            condition = self.conditions[name]
            condition.count += len(spectra)
            condition.power += (abs(spectra) ** 2).mean(axis=1).sum(axis=0)
            for band, edges in BANDS.items():
                summed = len(spectra) * covariance_in(spectra, edges)
                condition.covariances[band] = condition.covariances.get(band, 0) + summed
