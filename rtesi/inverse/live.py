"""The Localizer in stages, so that the daemon can send each result as soon as it exists."""

from collections.abc import Sequence

from rtesi.arrays import Floats, Ints, Samples
from rtesi.head.head import Head
from rtesi.inverse.calibration import Calibration
from rtesi.inverse.delay import signal_delay
from rtesi.inverse.estimate import Estimate, Peak
from rtesi.inverse.self_calibrating import SelfCalibratingLocalizer


class LiveLocalizer(SelfCalibratingLocalizer):
    """For each hop: `feed` until it says so, `regions`, `sources`, `prepare`.

    `power` and `peak` may follow `sources`.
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

    @property
    def calibration(self) -> Calibration | None:
        return self._setup.calibration

    @property
    def n_unreadable(self) -> int:
        """NaN and infinite values since the last reset."""
        return self._mender.n_unreadable

    @property
    def head(self) -> Head:
        return self._head

    @property
    def named(self) -> list[str]:
        """The channels that are named bad."""
        return [self._head.ch_names[row] for row in sorted(self._named)]

    def use(self, calibration: Calibration) -> None:
        """It must be of the head's channels."""
        self._rebuild(calibration)

    def ask_bads(self, names: Sequence[str]) -> None:
        """`set_bads` from any thread, with no wait for the new adapter."""
        self._named = self._rows_of(names)

    def measure_delay(self) -> dict[str, float] | None:
        """This also resets the stream."""
        delay = signal_delay(self._solver, self._setup.adapter, self._head, self.sfreq, self.hop)
        self.reset()
        return delay

    def mark_gap(self, after: int = 0) -> None:
        """Samples are missing after that many of those that come next."""
        length = max(after + self._memory, self.n_missing)  # a long hop is flagged too
        self._gap_until = max(self._gap_until, self._n_seen + length)
        self._mender.expect_step(after)

    def feed(self, rows: Floats) -> bool:
        """Take volts (times, channels), `n_missing` at most. Whether they end the hop."""
        return self._feed(rows)

    def regions(self) -> Samples:
        return self._regions()

    def sources(self) -> Samples:
        return self._finish()

    def power(self) -> Floats:
        return self._power.mean()

    def peak(self, power: Floats) -> Peak:
        return self._peak(power)

    def estimate(self, sample: int) -> Estimate:
        """All of the hop's results at once."""
        return self._estimate(sample)

    def prepare(self) -> None:
        self._prepare()
