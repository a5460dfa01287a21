import asyncio
import threading

import numpy as np
import pytest
import zmq

from rtesi import RtesiError, wire
from rtesi.client import AsyncClient, Client
from rtesi.head.sites import CAP_32
from tests.support import Amplifier, resting_eeg


class Sender:
    """A real socket that publishes numbered messages."""

    def __init__(self, socket):
        self._socket = socket

    def await_subscriber(self):
        while self._socket.recv()[0] != 1:
            pass

    def send(self, seqs, version=1):
        for seq in seqs:
            fields = {"v": version, "seq": seq, "timestamp": 1.5, "flags": ["gap"]}
            self._socket.send_multipart([b"power", wire.pack(fields | {"data": np.full(3, seq)})])


@pytest.fixture
def sender():
    # Messages sent in-process are queued at once, so no test has to sleep until they arrive.
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo, socket.xpub_verbose = 0, 10_000, 1
        sender = Sender(socket)
        sender.address = f"inproc://{id(sender)}"
        socket.bind(sender.address)
        yield sender


def test_receive_gives_every_message_and_latest_only_the_newest(sender):
    with Client("power", address=sender.address) as client:
        sender.await_subscriber()
        sender.send(range(10))
        first = client.receive()
        assert (first.topic, first.seq, first.timestamp, first.flags) == ("power", 0, 1.5, ("gap",))
        assert next(iter(client)).data.tolist() == [1, 1, 1]
        assert client.latest().seq == 9
        with pytest.raises(TimeoutError, match="Check that `rtesi run` is running"):
            client.latest(0.05)


def test_latest_is_fresh_even_after_the_queue_has_overflowed(sender):
    with Client("power", address=sender.address) as client:
        sender.await_subscriber()
        sender.send(range(5000))
        later = threading.Thread(target=lambda: (sender.await_subscriber(), sender.send([5000])))
        later.start()
        assert client.latest(10).seq == 5000
        later.join()


def test_the_asyncio_client_waits_without_blocking_and_survives_cancelling(sender):
    async def listen():
        async with AsyncClient("power", address=sender.address) as client:
            sender.await_subscriber()
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.receive(), 0.05)
            asyncio.get_running_loop().call_later(0.05, sender.send, range(5))
            first = await anext(aiter(client))
            return first.seq, (await client.latest()).seq

    assert asyncio.run(listen()) == (0, 4)


def test_the_asyncio_client_reads_a_real_daemon(daemon, addresses):
    async def listen(amplifier):
        async with AsyncClient("regions", "status", **addresses) as client:
            await client.receive(30)
            head = await client.describe(30)
            amplifier.push(1e6 * resting_eeg(1))
            async for message in client:
                if message.topic == "regions":
                    return head["ch_names"], message.seq, message.data.shape

    with Amplifier() as amplifier:
        daemon()
        assert asyncio.run(listen(amplifier)) == (CAP_32, 0, (68, 2))


def test_another_wire_version_is_never_misread(sender):
    with Client("power", address=sender.address) as client:
        sender.await_subscriber()
        sender.send([0], version=2)
        with pytest.raises(RtesiError, match="wire version 2"):
            client.receive()


def test_mistakes_are_explained(addresses):
    with pytest.raises(RtesiError, match='Did you mean "regions"'):
        Client("region", **addresses)
    with pytest.raises(RtesiError, match="Write it like tcp://"):
        Client("power", address="http://127.0.0.1:1")
    with Client(**addresses) as client, pytest.raises(TimeoutError, match="--control"):
        client.describe(0.05)
