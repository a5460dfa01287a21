"""The Localizer in stages, so that the daemon can send each result as soon as it exists."""

from rtesi.arrays import Floats, Ints, Samples
from rtesi.inverse.delay import signal_delay
from rtesi.inverse.self_calibrating import SelfCalibratingLocalizer


class LiveLocalizer(SelfCalibratingLocalizer):
    """For each hop: `feed` until it says so, `solve`, `finish`, `prepare`.

    `regions` may follow `solve`, and `power` may follow `finish`.
    """

    @property
    def order(self) -> Ints:
        """The channels, as `feed` takes them."""
        return self._order

    @property
    def failure(self) -> str | None:
        """Why the network left the GPU, if it has."""
        return self._solver.engine.failure if self._solver.engine else None

    @property
    def n_missing(self) -> int:
        """Samples until the hop's end."""
        return self._n_missing()

    @property
    def flags(self) -> tuple[str, ...]:
        return self._flags()

    def measure_delay(self) -> dict[str, float] | None:
        """This also resets the stream."""
        delay = signal_delay(self._solver, self._adapter, self._head, self.sfreq, self.hop)
        self.reset()
        return delay

    def mark_gap(self, after: int = 0) -> None:
        """Samples are missing after that many of those that come next."""
        length = max(after + self._memory, self.n_missing)  # a long hop is flagged too
        self._gap_until = max(self._gap_until, self._n_seen + length)

    def feed(self, rows: Floats) -> bool:
        """Take volts (times, channels), `n_missing` at most. Whether they end the hop."""
        return self._feed(rows)

    def solve(self) -> Samples:
        return self._solve()

    def regions(self, sources: Samples) -> Samples:
        regions: Samples = self._region_weights.dot(sources)
        return regions

    def finish(self) -> None:
        self._finish()

    def power(self) -> Floats:
        return self._power.mean()

    def prepare(self) -> None:
        self._prepare()
