"""Reading a [[feature]] table. See docs/settings.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from rtesi.config.decoders import Decoder
from rtesi.config.places import PLACE_KEYS, Roi, read_pair, read_place
from rtesi.config.tables import Reader

AMPLITUDE, CERTAINTY, FREQUENCY = ".amplitude", ".certainty", ".frequency"
FREQUENCY_WINDOW = 0.8
"""The seconds over which an adaptive phase's advance is averaged, for its frequency."""
LINKS = ("coherence", "imaginary_coherence", "phase_locking")
ALPHA_PEAKS = (7.0, 13.5)
"""The frequencies, in Hz, between which a person's alpha peak is sought."""

_OPERANDS = {"ratio": ("numerator", "denominator"), "asymmetry": ("left", "right")}
_ONLY_ADAPTIVE = ("relative_power", "slow_potential", "decoder")
_IN_AREA, _SMOOTHED = (*PLACE_KEYS, "radius_mm"), ("smoothing", "scale")
_KEYS = {
    "band_power": ("band", "relative_to", *_IN_AREA, "delay", *_SMOOTHED),
    "relative_power": ("band", "relative_to", "total", *_IN_AREA, "window", *_SMOOTHED),
    "phase": ("band", "relative_to", *_IN_AREA),
    "slow_potential": (*_IN_AREA, "baseline", "marker", *_SMOOTHED),
    **dict.fromkeys(LINKS, ("band", "relative_to", "regions", "window", *_SMOOTHED)),
    **{kind: (*operands, *_SMOOTHED) for kind, operands in _OPERANDS.items()},
    "decoder": ("file", "decoder"),
}
_USUAL_BAND, _ANY_BAND, _PHASE_BAND = (1, 40), (0.01, 100), (0.5, 40)
_ADD_METHOD = 'Add method = "adaptive".'


@dataclass(frozen=True)
class Feature:
    """One checked [[feature]] table. Times are in seconds."""

    name: str
    kind: str
    is_adaptive: bool = False
    rois: tuple[Roi, ...] = ()
    band: tuple[float, ...] = ()
    follows_alpha: bool = False
    """Whether `band` counts from the person's alpha peak."""
    total: tuple[float, ...] = ()
    """The band of which a relative power is a share."""
    operands: tuple[str, ...] = ()
    """The two band powers of a ratio or an asymmetry."""
    window: float = 0.0
    smoothing: float = 0.0
    scale: str | None = None
    delay: float | None = None
    baseline: float = 0.0
    """The time over which a slow potential's zero is taken."""
    marker: str | None = None
    decoder: Decoder | None = None

    @property
    def names(self) -> list[str]:
        """The names of the values that this feature gives."""
        if self.decoder:
            return [f"{self.name}.{each}" for each in self.decoder.classes]
        extras = (AMPLITUDE, CERTAINTY, FREQUENCY) if self.is_adaptive else (AMPLITUDE,)
        return [self.name, *(self.name + extra for extra in extras if self.kind == "phase")]

    @property
    def averaging_time(self) -> float:
        """The seconds that its moving averages need to settle; 0 if it has none."""
        has_frequency = self.kind == "phase" and self.is_adaptive
        return FREQUENCY_WINDOW if has_frequency else self.window + self.smoothing

    def at_alpha_peak(self, peak: float) -> Self:
        """Return the feature with its band in Hz, for a person with this alpha peak."""
        band = tuple(peak + edge for edge in self.band)
        return replace(self, band=band, follows_alpha=False) if self.follows_alpha else self


def is_wide(band: tuple[float, ...]) -> bool:
    """Whether a band reaches beyond what the preprocessing passes."""
    return band[0] < _USUAL_BAND[0] or band[1] > _USUAL_BAND[1]


def read_feature(reader: Reader, earlier: Sequence[Feature]) -> Feature:
    table, kind = reader.table, reader.choice("kind", _KEYS)
    reader.allow("kind", "method", *_KEYS[kind])
    methods = ("adaptive",) if kind in _ONLY_ADAPTIVE else ("fixed", "adaptive")
    method = reader.choice("method", methods) if "method" in table else methods[0]
    feature = Feature(
        reader.name,
        kind,
        method == "adaptive",
        smoothing=reader.number("smoothing", 0, 60, 0),
        scale=reader.choice("scale", ("zscore", "percentile")) if "scale" in table else None,
    )
    for key in table.keys() & {"delay", "relative_to"} if method == "fixed" else ():
        raise reader.error(f"has {key}, which the fixed filters lack. {_ADD_METHOD}")
    if kind in _OPERANDS:
        return _of_operands(reader, feature, earlier)
    if kind == "decoder":
        decoder = Decoder.read(reader)
        window = decoder.stop - decoder.start
        return replace(
            feature, rois=decoder.rois, band=decoder.band, window=window, decoder=decoder
        )
    is_apart = kind in ("band_power", "relative_power", "slow_potential")
    feature = replace(
        feature, rois=read_pair(reader) if kind in LINKS else read_place(reader, is_apart)
    )
    if kind == "slow_potential":
        return _with_baseline(reader, feature)
    return _with_band(reader, feature)


def _of_operands(reader: Reader, feature: Feature, earlier: Sequence[Feature]) -> Feature:
    powers = {each.name: each for each in earlier if each.kind == "band_power"}
    names = [reader.choice(key, powers, "an earlier band_power") for key in _OPERANDS[feature.kind]]
    first, second = (powers[name].is_adaptive for name in names)
    if first != second or ("method" in reader.table and first != feature.is_adaptive):
        raise reader.error(
            "mixes two methods, whose powers differ in size. Give it, "
            f'"{names[0]}" and "{names[1]}" the same method.'
        )
    return replace(feature, operands=(*names,), is_adaptive=first)


def _with_baseline(reader: Reader, feature: Feature) -> Feature:
    if "marker" not in reader.table:
        return replace(feature, baseline=reader.number("baseline", 1, 600, 10))
    baseline = reader.number("baseline", 0.05, 10, 1)
    return replace(feature, baseline=baseline, marker=reader.text("marker"))


def _with_band(reader: Reader, feature: Feature) -> Feature:
    table, kind = reader.table, feature.kind
    if follows_alpha := "relative_to" in table:
        reader.choice("relative_to", ["alpha_peak"])
        band = _band(reader, "band", (_USUAL_BAND[0] - ALPHA_PEAKS[0], 25))
    else:
        band = _band(reader, "band", _PHASE_BAND if kind == "phase" else _ANY_BAND)
        if is_wide(band) and not feature.is_adaptive:
            raise reader.error(f"has a band outside the fixed filters' 1 to 40 Hz. {_ADD_METHOD}")
    feature = replace(feature, band=band, follows_alpha=follows_alpha)
    if kind == "relative_power":
        total = _band(reader, "total", _ANY_BAND) if "total" in table else _USUAL_BAND
        lowest, highest = (feature.at_alpha_peak(peak).band for peak in ALPHA_PEAKS)
        if lowest[0] < total[0] or highest[1] > total[1]:
            raise reader.error(
                f"has a band that is not within {total[0]:g} to {total[1]:g} Hz. "
                "Give a total = [low, high] that holds it."
            )
        feature = replace(feature, total=total)
    if "delay" in table:
        if is_wide(feature.at_alpha_peak(ALPHA_PEAKS[0]).band):
            raise reader.error("has a delay, which only bands within 1 to 40 Hz take. Remove it.")
        feature = replace(feature, delay=reader.number("delay", 0.03, 1))
    has_window = "window" in _KEYS[kind]
    return replace(feature, window=reader.number("window", 0.2, 60, 2) if has_window else 0)


def _band(reader: Reader, key: str, limits: tuple[float, float]) -> tuple[float, ...]:
    low, high = reader.numbers(key, 2, *limits)
    least = low / 2 if 0 < low < 1 and limits[0] > 0 else 1
    if high - low < least - 1e-9:
        raise reader.error(
            f"has the {key} {low:g} to {high:g} Hz. Give one at least {least:g} Hz wide."
        )
    return low, high
