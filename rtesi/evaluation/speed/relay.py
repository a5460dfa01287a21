"""The least that any Python program can do from LSL to ZeroMQ: the benchmark's yardstick.

It shares no code with the daemon, so that a slower daemon cannot slow it too.
"""

import sys

import msgpack
import numpy as np
import pylsl
import zmq


def relay(stream: str, address: str) -> None:
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(address)
    (found,) = pylsl.resolve_byprop("name", stream, timeout=30)
    inlet = pylsl.StreamInlet(found, recover=False)
    buffer = np.empty((256, found.channel_count()))
    while True:
        chunk, stamps = inlet.pull_chunk(0.1, len(buffer), buffer, min_samples=1, as_numpy=True)
        if len(stamps):
            fields = {"timestamp": float(stamps[-1]), "data": chunk.tobytes()}
            socket.send(b"relay", zmq.SNDMORE)
            socket.send(msgpack.packb(fields, buf_size=16_384))


if __name__ == "__main__":
    relay(*sys.argv[1:])
