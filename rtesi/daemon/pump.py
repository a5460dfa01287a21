"""The hot path: pull, compute, publish."""

import math
import threading
import time
from typing import TYPE_CHECKING

import numpy as np
from pylsl import local_clock

from rtesi import wire
from rtesi.acquire.inlet import Inlet
from rtesi.acquire.units import check_size
from rtesi.arrays import Floats
from rtesi.daemon.pace import Pace
from rtesi.daemon.sockets import Publisher
from rtesi.daemon.tally import Tally

if TYPE_CHECKING:
    from rtesi.inverse.live import LiveLocalizer

_PULL_TIMEOUT = 0.1
# With few cores, working ahead at once would keep ZeroMQ's thread and the subscriber waiting.
_DELIVERY_TIME = 0.0004
_MAX_STAMP_STEP = 0.25  # amplifiers stamp in bursts, so shorter steps need not be losses


class Pump:
    """Serves one connection, on the compute thread."""

    def __init__(
        self, inlet: Inlet, localizer: "LiveLocalizer", publisher: Publisher, tally: Tally
    ) -> None:
        self._inlet, self._localizer, self._publisher = inlet, localizer, publisher
        self._tally = tally
        self._stopping = threading.Event()
        self._last_stamp = math.inf
        self._first_second: list[Floats] | None = []
        if tally.seq >= 0:  # a lost connection is a gap too
            localizer.mark_gap()
        tally.last_arrival = local_clock()

    def run(self) -> None:
        """Until `stop`, or until the stream is lost, which raises StreamLostError."""
        inlet, localizer, tally = self._inlet, self._localizer, self._tally
        pace = Pace(localizer.sfreq, localizer.hop, local_clock())
        try:
            while not self._stopping.is_set():
                wanted = min(localizer.n_missing, inlet.max_chunk)
                rows, stamps = inlet.pull(wanted, _PULL_TIMEOUT)
                if stamps:
                    self._serve(rows, stamps)
                now = tally.last_round = local_clock()
                if pace.is_behind(now, len(stamps), inlet.backlog()):
                    self._skip()
                    pace.restart(local_clock())
        finally:
            tally.last_round = None

    def stop(self) -> None:
        self._stopping.set()

    def _serve(self, rows: Floats, stamps: list[float]) -> None:
        localizer, tally = self._localizer, self._tally
        pulled = tally.last_arrival = local_clock()
        if stamps[-1] - min(self._last_stamp, stamps[0]) > _MAX_STAMP_STEP:
            self._look_for_gaps(stamps)
        self._last_stamp = stamps[-1]
        if localizer.feed(rows):
            filtered = local_clock()
            regions = localizer.regions()
            solved = local_clock()
            timestamp = stamps[-1] + self._inlet.clock_offset
            self._publish(regions, timestamp)
            sent = local_clock()
            if regions.shape[1] and not self._inlet.backlog():
                time.sleep(_DELIVERY_TIME)
            resumed = local_clock()
            localizer.prepare()
            tally.times.add(timestamp, pulled, filtered, solved, sent, local_clock() - resumed)
        if self._first_second is not None:
            self._check_first_second([*self._first_second, rows])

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

    def _look_for_gaps(self, stamps: list[float]) -> None:
        for end in np.flatnonzero(np.diff(stamps, prepend=self._last_stamp) > _MAX_STAMP_STEP):
            self._localizer.mark_gap(int(end))
            self._tally.gaps += 1

    def _skip(self) -> None:
        if seconds := self._inlet.skip_to_present():
            self._localizer.mark_gap()
            self._last_stamp = math.inf  # counted here, and not again by its stamps
            self._tally.gaps += 1
            self._tally.skipped += seconds
            self._tally.last_skip = local_clock()

    def _check_first_second(self, chunks: list[Floats]) -> None:
        self._first_second = chunks
        if sum(map(len, chunks)) >= self._localizer.sfreq:
            self._first_second = None
            is_eeg = np.isin(self._localizer.order, self._localizer.eeg_rows)
            remedy = "Check that the cap is connected, and give the stream's true unit with --unit."
            check_size(np.vstack(chunks).T[is_eeg], remedy)
