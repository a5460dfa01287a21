"""Finding the stream, keeping the compute thread fed, and knowing how things stand."""

import asyncio
import gc
import logging
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import pylsl

from rtesi import wire
from rtesi.acquire.discovery import choose_stream, visible_streams, waiting_message
from rtesi.acquire.header import Header
from rtesi.acquire.inlet import Inlet, StreamLostError
from rtesi.daemon.pump import Pump
from rtesi.daemon.scheduling import raise_priority
from rtesi.daemon.sockets import Publisher
from rtesi.daemon.systemd import notify
from rtesi.daemon.tally import Tally
from rtesi.options import Options

if TYPE_CHECKING:
    from rtesi.head.sources import SourceSpace
    from rtesi.inverse.live import LiveLocalizer
    from rtesi.pipeline import PipelineFactory

log = logging.getLogger(__name__)

_STATUS_INTERVAL = 0.5
_MAX_SILENCE = 2.0
_BEHIND_FOR = 2.0
_MAX_ROUND = 2.0
_HEALTHY = ("starting", "running")


class Supervisor:
    sources: "SourceSpace"
    """Known once the state has settled."""

    def __init__(
        self,
        options: Options,
        stream: str | None,
        volts: float | None,
        publisher: Publisher,
        realtime: bool,
    ) -> None:
        self._options, self._wanted, self._volts = options, stream, volts
        self._publisher, self._realtime = publisher, realtime
        self._failure: str | None = None
        self.signal_delay: dict[str, float] | None = None
        self._tally = Tally()
        self._state, self._message = "starting", "Starting."
        self._started = asyncio.Event()
        self._header: Header | None = None
        self.stream_name: str | None = None
        self.localizer: LiveLocalizer | None = None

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
            self._notify_systemd()
            self._publisher.read_subscriptions()  # to learn who has left
            await asyncio.sleep(_STATUS_INTERVAL)

    async def settled_state(self) -> str:
        """The state, once the first search has shown whether the stream is there."""
        await self._started.wait()
        return self._state

    def announce_stop(self) -> None:
        self._state, self._message = "stopped", "The daemon has stopped."
        notify("STOPPING=1")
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
        with ThreadPoolExecutor(
            1, "rtesi-compute", raise_priority if self._realtime else None
        ) as thread:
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
    ) -> tuple[Inlet, "LiveLocalizer"]:
        inlet = Inlet(found)
        if inlet.header != self._header:
            self._pipeline, self._header = factory.build(inlet.header), inlet.header
            self.signal_delay = self._pipeline[1].measure_delay()
        selection, localizer = self._pipeline
        localizer.reset()
        if self.localizer is None:
            gc.freeze()  # collections skip all that start-up made, and so stay short
        inlet.open([selection.picks[k] for k in localizer.order], self._volts)
        return inlet, localizer

    async def _watch(self, inlet: Inlet, pumping: "asyncio.Future[None]") -> None:
        origin = inlet.header.origin
        while not pumping.done():
            inlet.follow_clock()
            self._announce_failure()
            now = pylsl.local_clock()
            if now - self._tally.last_skip < _BEHIND_FOR:
                remedy = "If this recurs, close other programs, or choose a longer --hop."
                self._report("behind", f"Fell behind, and skipped to the present. {remedy}")
            elif now - self._tally.last_arrival > _MAX_SILENCE:
                self._report("silent", f"{origin} sends no samples. Check the amplifier.")
                await _raise_if_replaced(inlet)
            else:
                self._report("running", f"{origin} is connected.")
            await asyncio.wait([pumping], timeout=_STATUS_INTERVAL)
        pumping.result()

    def _announce_failure(self) -> None:
        failure = self.localizer.failure if self.localizer else None
        if failure and failure != self._failure:
            log.warning("The GPU failed, so the CPU has taken over until a restart. %s", failure)
        self._failure = failure

    def _notify_systemd(self) -> None:
        last_round = self._tally.last_round
        if last_round is None or pylsl.local_clock() - last_round < _MAX_ROUND:
            ready = ["READY=1"] if self._started.is_set() else []
            notify(*ready, "WATCHDOG=1", f"STATUS={self._message}")

    def _report(self, state: str, message: str) -> None:
        self._started.set()
        if (state, message) != (self._state, self._message):
            self._state, self._message = state, message
            log.log(logging.INFO if state in _HEALTHY else logging.WARNING, "%s", message)
            self._send_status()

    def _send_status(self) -> None:
        tally, localizer, latency = self._tally, self.localizer, self._tally.times.percentiles()
        status: dict[str, Any] = {
            "v": wire.VERSION,
            "seq": tally.seq,
            "timestamp": pylsl.local_clock(),
            "flags": tally.flags,
            "state": self._state,
            "message": self._message,
            "stream": self.stream_name,
            "calibration": localizer.calibration_progress if localizer else 0.0,
            "calibration_error": localizer.calibration_error if localizer else None,
            "bads": localizer.bads if localizer else {},
            "backend": localizer.backend if localizer else None,
            "gpu_failure": localizer.failure if localizer else None,
            "gaps": tally.gaps,
            "skipped": tally.skipped,
            "compute_time": latency["total"]["p50"] if latency else None,
            "latency": latency,
        }
        self._publisher.send(b"status", status)


async def _raise_if_replaced(inlet: Inlet) -> None:
    """A computer that restarts never closes its old connection, which just stays silent."""
    streams = await asyncio.to_thread(visible_streams)
    uids = [info.uid() for info in streams if info.name() == inlet.name]
    if uids and inlet.uid not in uids:
        raise StreamLostError
