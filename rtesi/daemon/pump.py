"""The hot path: pull, compute, publish."""

import math
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from pylsl import local_clock

from rtesi import wire
from rtesi.acquire.inlet import Inlet
from rtesi.acquire.units import check_size
from rtesi.arrays import Floats, Samples
from rtesi.daemon.sockets import Publisher

if TYPE_CHECKING:
    from rtesi.inverse.localizer import Estimate
    from rtesi.inverse.self_calibrating import SelfCalibratingLocalizer

_PULL_TIMEOUT = 0.1
_MAX_STAMP_STEP = 0.25  # amplifiers stamp in bursts, so shorter steps need not be losses


@dataclass
class Tally:
    """What the compute thread tells the supervisor. It outlives a connection."""

    seq: int = -1
    flags: tuple[str, ...] = ()
    gaps: int = 0
    last_arrival: float = 0.0
    latencies: deque[float] = field(default_factory=lambda: deque(maxlen=200))


class Pump:
    """Serves one connection, on the compute thread."""

    def __init__(
        self,
        inlet: Inlet,
        localizer: "SelfCalibratingLocalizer",
        publisher: Publisher,
        tally: Tally,
    ) -> None:
        self._inlet, self._localizer, self._publisher = inlet, localizer, publisher
        self._tally = tally
        self._stopping = threading.Event()
        self._n_pulled = 0
        self._last_stamp = math.inf
        self._gap_length = round(max(localizer.window, 1.0) * localizer.sfreq)
        # The first sample after each recent gap. A lost connection is a gap too.
        self._gap_ends = deque([0] if tally.seq >= 0 else [])
        self._first_second: list[Samples] = []
        tally.last_arrival = local_clock()

    def run(self) -> None:
        """Until `stop`, or until the stream is lost, which raises StreamLostError."""
        while not self._stopping.is_set():
            samples, stamps = self._inlet.pull(_PULL_TIMEOUT)
            if len(stamps):
                self._serve(samples, stamps)

    def stop(self) -> None:
        self._stopping.set()

    def _serve(self, samples: Samples, stamps: Floats) -> None:
        self._tally.last_arrival = local_clock()
        self._look_for_gap(stamps)
        for estimate in self._localizer.push(samples):
            self._publish(estimate, float(stamps[estimate.sample - self._n_pulled]))
        if self._n_pulled < self._localizer.sfreq:
            self._check_first_second(samples)
        self._n_pulled += len(stamps)

    def _look_for_gap(self, stamps: Floats) -> None:
        if stamps[-1] - min(self._last_stamp, stamps[0]) > _MAX_STAMP_STEP:
            ends = np.flatnonzero(np.diff(stamps, prepend=self._last_stamp) > _MAX_STAMP_STEP)
            self._gap_ends.extend(self._n_pulled + ends)
            self._tally.gaps += len(ends)
        self._last_stamp = stamps[-1]

    def _follows_gap(self, sample: int) -> bool:
        while self._gap_ends and sample >= self._gap_ends[0] + self._gap_length:
            self._gap_ends.popleft()
        return bool(self._gap_ends and sample >= self._gap_ends[0])

    def _publish(self, estimate: "Estimate", timestamp: float) -> None:
        tally, flags = self._tally, estimate.flags
        if self._follows_gap(estimate.sample) and "gap" not in flags:
            flags += ("gap",)
        tally.seq, tally.flags = tally.seq + 1, flags
        common = {"v": wire.VERSION, "seq": tally.seq, "timestamp": timestamp, "flags": flags}
        self._publisher.send(b"regions", {**common, "data": estimate.regions})
        self._publisher.send(b"power", {**common, "data": estimate.power})
        self._publisher.send(b"sources", {**common, "data": estimate.sources})
        tally.latencies.append(local_clock() - tally.last_arrival)

    def _check_first_second(self, samples: Samples) -> None:
        self._first_second.append(samples)
        if self._n_pulled + samples.shape[1] >= self._localizer.sfreq:
            remedy = "Check that the cap is connected, and give the stream's true unit with --unit."
            check_size(np.hstack(self._first_second)[self._localizer.eeg_rows], remedy)
            self._first_second.clear()
