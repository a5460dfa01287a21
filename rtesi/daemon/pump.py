"""The hot path: pull, compute, publish."""

import threading
import time
from typing import TYPE_CHECKING

from pylsl import local_clock

from rtesi import wire
from rtesi.acquire.gaps import GapFinder
from rtesi.acquire.inlet import Inlet
from rtesi.acquire.scaler import Values
from rtesi.arrays import Floats
from rtesi.daemon.pace import Pace
from rtesi.daemon.sockets import Publisher
from rtesi.daemon.tally import Tally

if TYPE_CHECKING:
    from rtesi.pipeline.chain import Chain

_PULL_TIMEOUT = 0.1
# With few cores, working ahead at once would keep ZeroMQ's thread and the subscriber waiting.
_DELIVERY_TIME = 0.0004


class Pump:
    """Serves one connection, on the compute thread."""

    def __init__(self, inlet: Inlet, chain: "Chain", publisher: Publisher, tally: Tally) -> None:
        self.inlet, self._chain, self._localizer = inlet, chain, chain.localizer
        self._publisher, self._tally = publisher, tally
        self.gap_finder = GapFinder(chain.header.sfreq)
        self._stopping = threading.Event()
        if tally.seq >= 0:  # a lost connection is a gap too
            self._localizer.mark_gap()
            tally.gaps += 1
        tally.last_arrival = local_clock()

    def run(self) -> None:
        """Until `stop`, or until the stream is lost, which raises StreamLostError."""
        inlet, localizer, tally = self.inlet, self._localizer, self._tally
        tally.last_round = local_clock()
        pace = Pace(localizer.sfreq, localizer.hop, tally.last_round)
        try:
            while not self._stopping.is_set():
                wanted = min(localizer.n_missing, inlet.max_chunk)
                values, stamps = inlet.pull(wanted, _PULL_TIMEOUT)
                if stamps:
                    self._serve(values, stamps)
                now = tally.last_round = local_clock()
                if pace.is_behind(now, len(stamps), inlet.backlog()):
                    self._skip()
                    pace.restart(local_clock())
        finally:
            tally.last_round = None

    def stop(self) -> None:
        self._stopping.set()

    def _serve(self, values: Values, stamps: list[float]) -> None:
        localizer, tally = self._localizer, self._tally
        pulled = tally.last_arrival = local_clock()
        for place in self.gap_finder.find(stamps):
            localizer.mark_gap(place)
            tally.gaps += 1
        timestamp = self.inlet.clock.place(stamps[-1], pulled)
        if self._chain.feed(values):
            filtered = local_clock()
            regions = localizer.regions()
            solved = local_clock()
            self._publish(regions, timestamp)
            sent = local_clock()
            if regions.shape[1] and not self.inlet.backlog():
                time.sleep(_DELIVERY_TIME)
            resumed = local_clock()
            self._chain.prepare()
            tally.times.add(timestamp, pulled, filtered, solved, sent, local_clock() - resumed)

    def _publish(self, regions: Floats, timestamp: float) -> None:
        """The smallest topic first, and only those that have a subscriber."""
        localizer, publisher, tally = self._localizer, self._publisher, self._tally
        tally.seq, tally.flags = tally.seq + 1, localizer.flags
        common = {"v": wire.VERSION, "seq": tally.seq, "timestamp": timestamp, "flags": tally.flags}
        if publisher.wants(b"regions"):
            publisher.send(b"regions", {**common, "data": regions})
        sources = localizer.sources()
        if publisher.wants(b"power"):
            peak = localizer.peak(power := localizer.power())
            fields = vars(peak) | {"position": peak.position.tolist()}
            publisher.send(b"power", {**common, "data": power, "peak": fields})
        if publisher.wants(b"sources"):
            publisher.send(b"sources", {**common, "data": sources})

    def _skip(self) -> None:
        if seconds := self.inlet.skip_to_present():
            self._localizer.mark_gap()
            self.gap_finder.restart()  # counted here, and not again by its stamps
            self._tally.gaps += 1
            self._tally.skipped += seconds
            self._tally.last_skip = local_clock()
