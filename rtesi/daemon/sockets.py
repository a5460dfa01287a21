"""Binding the daemon's sockets, and publishing."""

import ipaddress
import threading
from typing import Any

import zmq

from rtesi import wire
from rtesi.errors import RtesiError, reason

_LINGER_MS = 200  # a stalled subscriber must not hold up the exit
_MAX_REQUEST_BYTES = 1 << 20
_TOPICS = [topic.encode() for topic in wire.TOPICS]
# As plain numbers, since enums take microseconds.
_EVENTS, _READABLE, _MORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SNDMORE)


def bind(socket: zmq.Socket[Any], address: str, flag: str, insecure: bool) -> str:
    """Bind, and give the address in full. `flag` is the option that chose it."""
    address = wire.full_address(address)
    if not insecure and not _is_private(address):
        raise RtesiError(
            f'{flag} "{address}" is not a loopback address, and anyone on the network could read '
            "the estimates. Use tcp://127.0.0.1:PORT, or add --insecure on a network you trust."
        )
    socket.linger, socket.maxmsgsize, socket.ipv6 = _LINGER_MS, _MAX_REQUEST_BYTES, "[" in address
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise RtesiError(
                f"The port of {address} is already in use, perhaps by another rtesi. "
                f"Stop that program, or choose another port with {flag}."
            ) from error
        raise RtesiError(
            f'Cannot listen on "{address}": {reason(error)}. '
            f"Give {flag} an address of this computer, like {wire.DATA_ADDRESS}."
        ) from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _is_private(address: str) -> bool:
    transport, _, place = address.partition("://")
    try:
        return (
            transport == "ipc"
            or ipaddress.ip_address(place.rpartition(":")[0].strip("[]")).is_loopback
        )
    except ValueError:
        return False


class Publisher:
    """The one XPUB socket, which the compute thread and the supervisor share. It never waits for
    a subscriber: one that falls 1,000 messages behind misses the following ones."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._lock, self._pack = threading.Lock(), wire.packer()
        self._prefixes: set[bytes] = set()
        self._wanted: set[bytes] = set()

    def wants(self, topic: bytes) -> bool:
        """Whether anyone subscribes. An answer of no is always fresh, so nobody misses a hop."""
        if topic not in self._wanted:
            self.read_subscriptions()
        return topic in self._wanted

    def read_subscriptions(self) -> None:
        with self._lock:
            while self._socket.getsockopt(_EVENTS) & _READABLE:  # type: ignore[operator]
                notice = self._socket.recv()
                if notice.startswith(b"\1"):
                    self._prefixes.add(notice[1:])
                elif notice.startswith(b"\0"):  # its last subscriber has gone
                    self._prefixes.discard(notice[1:])
                self._wanted = {topic for topic in _TOPICS if self._is_subscribed(topic)}

    def send(self, topic: bytes, fields: dict[str, Any]) -> None:
        with self._lock:
            payload = self._pack(fields)
            self._socket.send(topic, _MORE)
            self._socket.send(payload)

    def _is_subscribed(self, topic: bytes) -> bool:
        return any(topic[:length] in self._prefixes for length in range(len(topic) + 1))
