"""Binding the daemon's sockets, and publishing."""

import ipaddress
import threading
from typing import Any

import zmq

from rtesi import wire
from rtesi.errors import RtesiError, reason

_LINGER_MS = 200  # a stalled subscriber must not hold up the exit
_MAX_REQUEST_BYTES = 1 << 20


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
    """The one PUB socket, which the compute thread and the supervisor share. It never waits for
    a subscriber: one that falls 1,000 messages behind misses the following ones."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._lock = threading.Lock()

    def send(self, topic: bytes, fields: dict[str, Any]) -> None:
        payload = wire.pack(fields)
        with self._lock:
            self._socket.send(topic, zmq.SNDMORE)
            self._socket.send(payload)
