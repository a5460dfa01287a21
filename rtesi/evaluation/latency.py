"""Timing the daemon beside a bare relay. See docs/performance.md for the method."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import msgpack
import numpy as np
import zmq
from pylsl import local_clock

from rtesi.acquire.header import Channel, Header
from rtesi.acquire.loopback import confine_to_loopback
from rtesi.acquire.outlet import Outlet
from rtesi.arrays import Samples
from rtesi.daemon.launch import Child, free_addresses
from rtesi.errors import RtesiError
from rtesi.head.sites import CAP_64

SFREQ, HOP = 500, 0.01
TOPICS = ("regions", "power", "sources")

_HOP_LENGTH = round(HOP * SFREQ)
_PATIENCE = 60.0
_WARM_UP_HOPS = 100


@dataclass
class Timings:
    first_estimate: float
    """Seconds from starting the process."""
    latencies: dict[str, list[float]] = field(default_factory=dict)
    """Seconds from push to subscriber, by topic, and for "relay"."""
    memory: int = 0
    """The most resident bytes seen."""


class _Contestant:
    """A child process, with an outlet that feeds it and a subscriber that listens."""

    def __init__(self, name: str, topics: tuple[str, ...], address: str, stack: ExitStack) -> None:
        header = Header("", SFREQ, tuple(Channel(label, "eeg") for label in CAP_64))
        self._outlet, self._topics = Outlet(name, header), topics
        self._socket: zmq.Socket[bytes] = stack.enter_context(
            zmq.Context.instance().socket(zmq.SUB)
        )
        self._socket.linger, self._socket.reconnect_ivl = 0, 10
        self._socket.connect(address)
        for topic in topics:
            self._socket.subscribe(topic)

    def await_first_message(self, child: Child, chunk: Samples) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not self._socket.poll(round(1000 * HOP)):
            child.check()
            if time.monotonic() > deadline:
                raise RtesiError("No estimate came. Let Python through the firewall on 127.0.0.1.")
            self._outlet.push(chunk)

    def align(self, chunk: Samples) -> None:
        """Push single samples until one ends a hop, so that every later chunk ends one too."""
        while self._socket.poll(200):
            self._socket.recv_multipart()
        for sample in range(_HOP_LENGTH):
            self._outlet.push(chunk[:, sample : sample + 1])
            if self._socket.poll(200):
                return

    def time_hop(self, chunk: Samples) -> dict[str, float]:
        pushed = local_clock()
        self._outlet.push(chunk)
        latencies: dict[str, float] = {}
        while len(latencies) < len(self._topics):
            if not self._socket.poll(5000):
                raise RtesiError("A hop went unanswered. Close other programs and run this again.")
            topic, payload = self._socket.recv_multipart()
            arrived = local_clock()
            # The relay may forward a chunk in pieces; only its last sample has the push's stamp.
            if msgpack.unpackb(payload)["timestamp"] >= pushed:
                latencies[topic.decode()] = arrived - pushed
        return latencies


def measure(model: str, duration: float, on_progress: Callable[[float], None]) -> Timings:
    session = confine_to_loopback()
    address, control, relay_address = free_addresses(3)
    chunks = np.random.default_rng(0).normal(0, 2e-5, (1000, len(CAP_64), _HOP_LENGTH))
    arguments = ["run", "--stream=daemon", f"--model={model}", f"--hop={HOP}"]
    arguments += [f"--bind={address}", f"--control={control}"]

    with ExitStack() as stack:
        daemon = _Contestant("daemon", TOPICS, address, stack)
        relay = _Contestant("relay", ("relay",), relay_address, stack)
        started = time.perf_counter()
        process = stack.enter_context(Child(session, "rtesi", arguments, lambda _: None))
        daemon.await_first_message(process, chunks[0])
        timings = Timings(first_estimate=time.perf_counter() - started)
        daemon.align(chunks[0])
        child = Child(session, "rtesi.evaluation.relay", ["relay", relay_address], print)
        relay.await_first_message(stack.enter_context(child), chunks[0])

        n_hops, due = _WARM_UP_HOPS + max(1, round(duration / HOP)), time.perf_counter()
        for hop in range(n_hops):
            for contestant in (daemon, relay):
                due = max(due + HOP / 2, time.perf_counter() + HOP / 10)
                time.sleep(max(0, due - time.perf_counter()))
                for topic, latency in contestant.time_hop(chunks[hop % len(chunks)]).items():
                    if hop >= _WARM_UP_HOPS:
                        timings.latencies.setdefault(topic, []).append(latency)
            if hop % 100 == 0 or hop == n_hops - 1:
                timings.memory = max(timings.memory, process.memory())
                on_progress(hop / n_hops)
    return timings
