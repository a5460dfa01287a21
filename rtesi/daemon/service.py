"""The daemon's life: sockets up, tasks running, and a prompt end on a signal."""

import asyncio
import logging
import os
import signal
import threading
from dataclasses import dataclass
from typing import Any

import zmq
import zmq.asyncio

import rtesi
from rtesi import wire
from rtesi.daemon.control import answer_requests
from rtesi.daemon.sockets import Publisher, bind
from rtesi.daemon.supervisor import Supervisor
from rtesi.options import Options

log = logging.getLogger(__name__)

_EXIT_DEADLINE = 1.5


@dataclass(frozen=True)
class Connections:
    stream: str | None
    volts: float | None
    """The volts in one unit of the stream, if not as it declares."""
    data_address: str
    control_address: str
    insecure: bool


def serve(options: Options, connections: Connections, realtime: bool) -> None:
    # zmq.asyncio does not work on Windows's default loop.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(options, connections, realtime))


async def _serve(options: Options, connections: Connections, realtime: bool) -> None:
    stopping = _stop_on_signals()
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as data,
        zmq.asyncio.Socket(context, zmq.REP) as control,
    ):
        address = bind(data, connections.data_address, "--bind", connections.insecure)
        requests = bind(control, connections.control_address, "--control", connections.insecure)
        log.info("Publishing on %s, control on %s. Ctrl+C stops.", address, requests)
        supervisor = Supervisor(
            options, connections.stream, connections.volts, Publisher(data), realtime
        )

        async def describe() -> dict[str, Any]:
            return await _describe(supervisor, options) | {"address": address}

        jobs = (
            stopping.wait(),
            supervisor.follow_stream(),
            supervisor.publish_status(),
            answer_requests(control, {"describe": describe}),
        )
        tasks = [asyncio.create_task(job) for job in jobs]
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        supervisor.announce_stop()
        for task in ended:
            task.result()  # a failure anywhere ends the process with it
    log.info("Stopped.")


async def _describe(supervisor: Supervisor, options: Options) -> dict[str, Any]:
    state = await supervisor.settled_state()
    # Imported by now; at the top they would delay the search for the stream.
    from rtesi.dsp.preprocess import BAND, OUTPUT_SFREQ

    localizer, sources = supervisor.localizer, supervisor.sources
    of_stream = ("sfreq", "hop", "window", "backend")
    return {
        "v": wire.VERSION,
        "version": rtesi.__version__,
        "state": state,
        "topics": wire.TOPICS,
        "model": options.model,
        "positions": sources.positions,
        "region_names": sources.region_names,
        "source_regions": sources.regions.tolist(),
        "output_sfreq": OUTPUT_SFREQ,
        "band": BAND,
        "stream": supervisor.stream_name,
        "signal_delay": supervisor.signal_delay,
        "ch_names": localizer.ch_names if localizer else [],
        "calibrated": localizer.calibrated if localizer else False,
        **{name: getattr(localizer, name) if localizer else None for name in of_stream},
    }


def _stop_on_signals() -> asyncio.Event:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()

    def stop(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(stopping.set)
        # A call into liblsl cannot be cancelled, and one to a frozen sender takes seconds.
        deadline = threading.Timer(_EXIT_DEADLINE, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), stop)
    return stopping
