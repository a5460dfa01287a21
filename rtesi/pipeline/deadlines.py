"""How long a flag outlasts its cause."""

from collections.abc import Collection
from typing import Self

from rtesi.arrays import Floats
from rtesi.dsp.preprocess import SETTLING_TIME
from rtesi.quality.artifacts import ArtifactCleaner
from rtesi.quality.glitches import GlitchDetector
from rtesi.quality.stimulation import PulseBlanker, TacsDetector

_LOW_PASS_TIME = 0.25  # seconds for which the low-pass filter remembers a blanked stretch
_CLEANER_DELAY = 0.3  # seconds until a fault has passed the low-pass filter, and a block has ended
_CLEANER_TAIL = 0.5  # seconds by which the cleaner's own flag outlasts a movement


class FlagDeadlines:
    """Keeps a flag up until the filters and the window of `power` have forgotten its cause.

    Every `now` is a count of input samples since the stream's start.
    """

    def __init__(
        self, sfreq: float, hop_length: int, n_channels: int, blanker: PulseBlanker, window: float
    ) -> None:
        self._sfreq, self._hop_length, self._blanker = sfreq, hop_length, blanker
        self._glitches, self._tacs = GlitchDetector(sfreq), TacsDetector(sfreq, n_channels)
        self._gap_until = self._tacs_until = self._artifact_until = 0
        self.warm_up(0, window)

    def is_warming_up(self, now: int) -> bool:
        return now < self._warm_from

    def has_gap(self, now: int) -> bool:
        return now <= self._gap_until

    def has_tacs(self, now: int) -> bool:
        return now <= self._tacs_until

    def has_stimulation(self, now: int) -> bool:
        """Whether a blanked pulse or tACS shows in the results."""
        return now - self._blanker.blanked_until < self._pulse_memory or self.has_tacs(now)

    def has_artifact(self, now: int) -> bool:
        """Whether an artifact that could not be mended shows in the results."""
        is_overlong = now - self._blanker.overlong_until < self._pulse_memory
        return is_overlong or now <= self._artifact_until

    def warm_up(self, now: int, window: float) -> None:
        """Note that a model starts here, whose `power` is a mean over `window` seconds."""
        self._window = window
        self._memory = round(max(window, SETTLING_TIME) * self._sfreq)
        self._pulse_memory = max((window + _LOW_PASS_TIME) * self._sfreq, self._hop_length)
        self._warm_from = now + self._memory

    def note_gap(self, now: int, n_missing: int = 0) -> None:
        """Note lost samples. The flag also covers the `n_missing` until a long hop's end."""
        self._gap_until = max(self._gap_until, now + max(self._memory, n_missing))

    def keep_gap_of(self, other: Self, shift: int) -> None:
        """Go on flagging the gap of a stream whose counts are lower by `shift`."""
        self._gap_until = max(self._gap_until, other._gap_until + shift)

    def note_jumps(self, now: int, bads: Collection[int]) -> None:
        """Flag the sudden fault of an electrode in use, until the cleaner has examined it."""
        is_new = self._glitches.onsets(self._blanker.jumped, now).difference(bads)
        if is_new and not self.has_gap(now) and not self.has_stimulation(now):
            self._note_artifact(now, _CLEANER_DELAY * self._sfreq)

    def end_hop(self, now: int, filtered: Floats, cleaner: ArtifactCleaner) -> None:
        """Look for what will spoil later hops too: tACS, movement or a frozen signal."""
        raw = self._blanker.recent
        if self._tacs.is_found(filtered, raw, cleaner.model.resting_size or 0):
            self._tacs_until = now + self._hop_length + self._memory
        if cleaner.has_failed:
            self._note_artifact(now, (self._window - _CLEANER_TAIL) * self._sfreq)
        if self._glitches.is_frozen(raw) and cleaner.has_seen_signal and not self.has_gap(now):
            self._note_artifact(now, max(self._hop_length, self._window / 2 * self._sfreq))

    def _note_artifact(self, now: int, length: float) -> None:
        self._artifact_until = max(self._artifact_until, now + round(length))
