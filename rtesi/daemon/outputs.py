"""Everywhere that a hop's results go."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rtesi import wire
from rtesi.arrays import Floats
from rtesi.daemon.hop import Sink
from rtesi.daemon.recorder import Recorder
from rtesi.daemon.sockets import Publisher

if TYPE_CHECKING:
    from rtesi.inverse.live import LiveLocalizer
    from rtesi.pipeline.chain import Reading


@dataclass(frozen=True)
class Outputs:
    """On ZeroMQ the most urgent topic goes first, and only those that have a subscriber."""

    publisher: Publisher
    recorder: Recorder
    sinks: Sequence[Sink]

    def publish_reading(self, reading: "Reading", seq: int, timestamp: float) -> None:
        publisher = self.publisher
        common = {"v": wire.VERSION, "seq": seq, "timestamp": timestamp, "flags": reading.flags}
        for firing in reading.firings:
            fields = {"name": firing.name, "value": firing.value, "due": timestamp + firing.lead}
            publisher.send(b"events", {**common, "kind": "trigger", **fields})
        if publisher.wants(b"features"):
            publisher.send(b"features", {**common, "values": reading.values})

    def publish_currents(
        self, localizer: "LiveLocalizer", regions: Floats, seq: int, timestamp: float
    ) -> None:
        publisher = self.publisher
        common = {"v": wire.VERSION, "seq": seq, "timestamp": timestamp, "flags": localizer.flags}
        if publisher.wants(b"regions"):
            publisher.send(b"regions", {**common, "data": regions})
        sources = localizer.sources()
        common["flags"] = localizer.flags  # the model may just have failed
        if publisher.wants(b"power"):
            peak = localizer.peak(power := localizer.power())
            fields = vars(peak) | {"position": peak.position.tolist()}
            publisher.send(b"power", {**common, "data": power, "peak": fields})
        if publisher.wants(b"sources"):
            publisher.send(b"sources", {**common, "data": sources})
