"""Answering the control socket."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import zmq.asyncio

from rtesi import wire
from rtesi.errors import RtesiError

Fields = dict[str, Any]
Commands = Mapping[str, Callable[[Fields], Awaitable[Fields]]]
"""Each takes the request, and gives the reply or raises RtesiError."""


async def answer_requests(socket: zmq.asyncio.Socket, commands: Commands) -> None:
    while True:
        frames = await socket.recv_multipart()
        try:
            reply = {"ok": True, **await _answer(frames, commands)}
        except RtesiError as error:
            reply = {"ok": False, "error": str(error)}
        await socket.send(wire.pack(reply))


async def _answer(frames: list[bytes], commands: Commands) -> Fields:
    try:
        (payload,) = frames
        request = wire.unpack(payload)
        name = request.pop("command")
    except (ValueError, KeyError):
        raise RtesiError(
            'A request is one frame with a msgpack map, such as {"command": "describe"}.'
        ) from None
    if not isinstance(name, str) or name not in commands:
        raise RtesiError(f"Unknown command {name!r:.40}. The commands are: {', '.join(commands)}.")
    return await commands[name](request)
