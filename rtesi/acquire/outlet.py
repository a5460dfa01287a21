"""Playing EEG over LSL, as an amplifier would."""

import time
import uuid
from collections.abc import Iterable, Iterator

import numpy as np
import pylsl

from rtesi.acquire.header import Header
from rtesi.arrays import Samples


class Outlet:
    def __init__(self, name: str, header: Header) -> None:
        self.name, self.sfreq = name, header.sfreq
        count, source_id = len(header.channels), f"rtesi-{uuid.uuid4().hex[:8]}"
        # Doubles, so that a replay gives the very same estimates as the file.
        info = pylsl.StreamInfo(name, "EEG", count, header.sfreq, "double64", source_id)
        is_voltage = [channel.kind not in ("stim", "misc") for channel in header.channels]
        info.set_channel_labels([channel.label for channel in header.channels])
        info.set_channel_types([channel.kind.upper() for channel in header.channels])
        info.set_channel_units(["microvolts" if voltage else "none" for voltage in is_voltage])
        self._scales = np.where(is_voltage, 1e6, 1.0)
        self._outlet = pylsl.StreamOutlet(info)

    def wait_for_consumer(self, timeout: float) -> bool:
        return bool(self._outlet.wait_for_consumers(timeout))

    def push(self, chunk: Samples) -> None:
        """Send volts. The newest sample is stamped with the moment of sending."""
        values = np.ascontiguousarray(chunk.T * self._scales)
        self._outlet.push_chunk(values, pylsl.local_clock())

    def play(
        self, blocks: Iterable[Samples], chunk_seconds: float, speed: float = 1.0
    ) -> Iterator[float]:
        """Send in real time, and yield the seconds of signal sent after each chunk."""
        length = max(1, round(chunk_seconds * self.sfreq))
        started, sent = time.perf_counter(), 0
        for chunk in even_chunks(blocks, length):
            sent += chunk.shape[1]
            time.sleep(max(0, started + sent / self.sfreq / speed - time.perf_counter()))
            self.push(chunk)
            yield sent / self.sfreq


def even_chunks(blocks: Iterable[Samples], length: int) -> Iterator[Samples]:
    """All but the last have `length` samples, so that chunks stay in step with hops."""
    rest: list[Samples] = []
    for block in blocks:
        joined = np.hstack([*rest, block])
        *chunks, last = np.hsplit(joined, range(length, joined.shape[1], length))
        rest = [last]
        yield from chunks
    yield from rest
