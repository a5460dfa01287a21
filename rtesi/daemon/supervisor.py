"""Finding the stream, keeping the compute thread fed, and knowing how things stand."""

import asyncio
import gc
import logging
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import pylsl

from rtesi import wire
from rtesi.acquire.discovery import choose_stream, visible_streams, waiting_message
from rtesi.acquire.header import Header
from rtesi.acquire.inlet import Inlet, StreamLostError
from rtesi.daemon.pump import Pump, Tally
from rtesi.daemon.sockets import Publisher
from rtesi.options import Options

if TYPE_CHECKING:
    from rtesi.head.sources import SourceSpace
    from rtesi.inverse.self_calibrating import SelfCalibratingLocalizer
    from rtesi.pipeline import PipelineFactory

log = logging.getLogger(__name__)

_STATUS_INTERVAL = 0.5
_MAX_SILENCE = 2.0
_MAX_BACKLOG = 1.0
_HEALTHY = ("starting", "running")


class Supervisor:
    sources: "SourceSpace"
    """Known once the state has settled."""

    def __init__(
        self, options: Options, stream: str | None, volts: float | None, publisher: Publisher
    ) -> None:
        self._options, self._wanted, self._volts = options, stream, volts
        self._publisher = publisher
        self._tally = Tally()
        self._state, self._message = "starting", "Starting."
        self._started = asyncio.Event()
        self._header: Header | None = None
        self.stream_name: str | None = None
        self.localizer: SelfCalibratingLocalizer | None = None

    async def follow_stream(self) -> None:
        """Serve the stream whenever it is there. Only cancelling or an error ends this."""
        # The first search and the slow imports each take about a second, so they overlap.
        streams, factory = await asyncio.gather(
            asyncio.to_thread(visible_streams), asyncio.to_thread(self._load)
        )
        self.sources = factory.model.sources
        while True:
            if (found := choose_stream(streams, self._wanted)) is None:
                self._report("waiting", waiting_message(streams, self._wanted))
            else:
                await self._serve(found, factory)
            streams = await asyncio.to_thread(visible_streams)

    async def publish_status(self) -> None:
        while True:
            self._send_status()
            await asyncio.sleep(_STATUS_INTERVAL)

    async def settled_state(self) -> str:
        """The state, once the first search has shown whether the stream is there."""
        await self._started.wait()
        return self._state

    def announce_stop(self) -> None:
        self._state, self._message = "stopped", "The daemon has stopped."
        self._send_status()

    def _load(self) -> "PipelineFactory":
        from rtesi.pipeline import PipelineFactory

        return PipelineFactory(self._options)

    async def _serve(self, found: pylsl.StreamInfo, factory: "PipelineFactory") -> None:
        try:
            inlet, localizer = await asyncio.to_thread(self._connect, found, factory)
        except StreamLostError:
            self._report(
                "waiting",
                f'Stream "{found.name()}" on {found.hostname()} is visible but does not answer. '
                "Trying again; if this lasts, let LSL through that computer's firewall.",
            )
            return
        # From now on only this stream will do: another could be another person.
        self._wanted = self._wanted or inlet.name
        self.stream_name, self.localizer = inlet.name, localizer
        pump = Pump(inlet, localizer, self._publisher, self._tally)
        with ThreadPoolExecutor(1, "rtesi-compute") as thread:
            pumping = asyncio.wrap_future(thread.submit(pump.run))
            try:
                await self._watch(inlet, pumping)
            except StreamLostError:
                self._report("waiting", f"{inlet.header.origin} was lost. Waiting for it.")
            finally:
                pump.stop()
                pumping.cancel()

    def _connect(
        self, found: pylsl.StreamInfo, factory: "PipelineFactory"
    ) -> tuple[Inlet, "SelfCalibratingLocalizer"]:
        inlet = Inlet(found)
        if inlet.header != self._header:
            self._pipeline, self._header = factory.build(inlet.header), inlet.header
        selection, localizer = self._pipeline
        localizer.reset()
        if self.localizer is None:
            gc.freeze()  # collections skip all that start-up made, and so stay short
        inlet.open(selection.picks, self._volts)
        return inlet, localizer

    async def _watch(self, inlet: Inlet, pumping: "asyncio.Future[None]") -> None:
        origin = inlet.header.origin
        while not pumping.done():
            inlet.follow_clock()
            if pylsl.local_clock() - self._tally.last_arrival > _MAX_SILENCE:
                self._report("silent", f"{origin} sends no samples. Check the amplifier.")
                await _raise_if_replaced(inlet)
            elif inlet.backlog() > _MAX_BACKLOG:
                remedy = "Close other programs, or choose a longer --hop."
                self._report("behind", f"Estimates are over {_MAX_BACKLOG:g} s late. {remedy}")
            else:
                self._report("running", f"{origin} is connected.")
            await asyncio.wait([pumping], timeout=_STATUS_INTERVAL)
        pumping.result()

    def _report(self, state: str, message: str) -> None:
        self._started.set()
        if (state, message) != (self._state, self._message):
            self._state, self._message = state, message
            log.log(logging.INFO if state in _HEALTHY else logging.WARNING, "%s", message)
            self._send_status()

    def _send_status(self) -> None:
        tally, latencies = self._tally, self._tally.latencies.copy()
        status: dict[str, Any] = {
            "v": wire.VERSION,
            "seq": tally.seq,
            "timestamp": pylsl.local_clock(),
            "flags": tally.flags,
            "state": self._state,
            "message": self._message,
            "stream": self.stream_name,
            "calibration": self.localizer.calibration_progress if self.localizer else 0.0,
            "gaps": tally.gaps,
            "compute_time": statistics.median(latencies) if latencies else None,
        }
        self._publisher.send(b"status", status)


async def _raise_if_replaced(inlet: Inlet) -> None:
    """A computer that restarts never closes its old connection, which just stays silent."""
    streams = await asyncio.to_thread(visible_streams)
    uids = [info.uid() for info in streams if info.name() == inlet.name]
    if uids and inlet.uid not in uids:
        raise StreamLostError
