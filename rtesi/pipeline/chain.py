"""The stages that one stream or recording goes through."""

from collections.abc import Iterator

import numpy as np

from rtesi.acquire.channels import Selection
from rtesi.acquire.header import Header
from rtesi.acquire.scaler import Scaler, Values
from rtesi.inverse.estimate import Estimate
from rtesi.inverse.live import LiveLocalizer


class Chain:
    """For each hop: `feed` until it says so, take the localizer's results, then `prepare`."""

    def __init__(
        self, header: Header, selection: Selection, localizer: LiveLocalizer, unit: str | None
    ) -> None:
        self.header, self.selection, self.localizer, self._unit = header, selection, localizer, unit
        self.restart()

    def restart(self) -> None:
        """For a new connection to the same amplifier."""
        localizer = self.localizer
        picks = [self.selection.picks[k] for k in localizer.order]
        self.scaler = Scaler(self.header, picks, self._unit, localizer.head.is_eeg)
        self.n_samples = 0
        self._unreviewed: list[Values] = []
        self._reviewed_at = 0
        localizer.reset()

    def feed(self, values: Values) -> bool:
        """Take the localizer's `n_missing` samples at most. Whether they end the hop."""
        self.n_samples += len(values)
        if not self.scaler.is_settled:
            self._review(values)
        return self.localizer.feed(self.scaler.volts(values))

    def prepare(self) -> None:
        self.localizer.prepare()

    def push(self, values: Values) -> Iterator[Estimate]:
        """All stages in turn, for any number of samples."""
        while len(values):
            head, values = np.split(values, [self.localizer.n_missing])
            if self.feed(head):
                yield self.localizer.estimate(self.n_samples - 1)
                self.prepare()

    def _review(self, values: Values) -> None:
        """At the end of each second's last hop, and so before the warm-up ends."""
        localizer, earlier = self.localizer, self._unreviewed
        if (
            len(values) < localizer.n_missing
            or self.n_samples - self._reviewed_at < localizer.sfreq
        ):
            earlier.append(values)
            return
        self._unreviewed, self._reviewed_at = [], self.n_samples
        if self.scaler.review(np.vstack([*earlier, values])):
            localizer.reset()  # and through it all again, as if the unit had been right
            for chunk in earlier:
                if localizer.feed(self.scaler.volts(chunk)):
                    localizer.sources()
                    localizer.prepare()
