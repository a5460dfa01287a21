"""Knowing when the daemon has fallen behind."""

MAX_LAG = 0.5

_SLOW_CLOCK = 1.01  # an amplifier a little under its nominal rate builds up no lag
_SHORT_WAIT = 0.3


class Pace:
    """Compares the time that has passed with the signal that was served.

    The queue's length alone would not do: a burst that is served faster than it was recorded, after
    a network's hiccup or from a fast replay, needs no skipping. Timestamps may be on any clock.
    """

    def __init__(self, sfreq: float, hop: float, now: float) -> None:
        self._sample_time, self._limit = _SLOW_CLOCK / sfreq, MAX_LAG + hop
        self.restart(now)

    def restart(self, now: float) -> None:
        self._lag, self._last = 0.0, now

    def is_behind(self, now: float, n_served: int, ran_dry: bool, backlog: float) -> bool:
        """Call it after every pull. `backlog` is the seconds of signal that wait."""
        elapsed, self._last = now - self._last, now
        self._lag += elapsed - n_served * self._sample_time
        if (ran_dry and elapsed < _SHORT_WAIT) or (self._lag < 0 and not backlog):
            self._lag = 0.0
        # After a pause of the whole process, the backlog has yet to arrive.
        return self._lag > self._limit and (backlog > self._limit / 2 or elapsed > self._limit)
