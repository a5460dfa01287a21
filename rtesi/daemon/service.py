"""The daemon's life: sockets up, tasks running, and a prompt end on a signal."""

import asyncio
import logging
import os
import signal
import threading
from dataclasses import dataclass

import zmq
import zmq.asyncio

from rtesi.daemon.commands import Console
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

        jobs = (
            stopping.wait(),
            supervisor.follow_stream(),
            supervisor.publish_status(),
            answer_requests(control, Console(supervisor, options, address).commands),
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
