"""Answering the control socket."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import zmq.asyncio

from rtesi import wire

Commands = Mapping[str, Callable[[], Awaitable[dict[str, Any]]]]


async def answer_requests(socket: zmq.asyncio.Socket, commands: Commands) -> None:
    while True:
        frames = await socket.recv_multipart()
        await socket.send(wire.pack(await _answer(frames, commands)))


async def _answer(frames: list[bytes], commands: Commands) -> dict[str, Any]:
    try:
        (payload,) = frames
        name = wire.unpack(payload)["command"]
    except (ValueError, KeyError):
        error = 'A request is one frame with a msgpack map, such as {"command": "describe"}.'
        return {"ok": False, "error": error}
    if not isinstance(name, str) or name not in commands:
        error = f"Unknown command {name!r:.40}. The commands are: {', '.join(commands)}."
        return {"ok": False, "error": error}
    return {"ok": True, **await commands[name]()}
