"""Pulling EEG from one LSL stream."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from rtesi.acquire.header import Channel, Header
from rtesi.acquire.units import declared_volts, guess_volts
from rtesi.arrays import Floats
from rtesi.errors import RtesiError

_DTYPES = {
    pylsl.cf_float32: np.float32,
    pylsl.cf_double64: np.float64,
    pylsl.cf_int8: np.int8,
    pylsl.cf_int16: np.int16,
    pylsl.cf_int32: np.int32,
    pylsl.cf_int64: np.int64,
}
_ANSWER_TIME = 3.0
_BUFFER_SECONDS = 120
_SKIP_PAUSE, _SKIP_ROUNDS, _SKIP_DONE = 0.02, 100, 0.1


class StreamLostError(Exception):
    """The sender closed the stream, or does not answer."""


class Inlet:
    max_chunk = 256

    def __init__(self, found: pylsl.StreamInfo) -> None:
        self.name: str = found.name()
        self.uid: str = found.uid()
        origin = f'Stream "{self.name}"'
        if found.channel_format() not in _DTYPES or not found.nominal_srate():
            raise RtesiError(
                f"{origin} carries text or has no regular rate, so it is not EEG. "
                "Choose another with --stream; `rtesi streams` lists them."
            )
        # liblsl's own recovery would accept a stream that returns with another rate or cap.
        self._inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER_SECONDS, recover=False)
        with _answering():
            channels = _channels(self._inlet.info(_ANSWER_TIME))
        self.header = Header(origin, found.nominal_srate(), channels)
        self._buffer = np.empty((self.max_chunk, len(channels)), _DTYPES[found.channel_format()])
        self._is_local = found.hostname() == socket.gethostname()
        self.clock_offset = 0.0
        """Added to a stamp, it gives this computer's clock."""

    def open(self, picks: list[int], volts: float | None) -> None:
        """Start receiving these channels. `volts` overrides the unit that they declare."""
        self._picks = np.array(picks)
        scales = [
            volts or declared_volts(self.header.channels[k].unit, self.header.origin) for k in picks
        ]
        self._scales = None if None in scales else np.array(scales)
        with _answering():
            if not self._is_local:
                self.clock_offset = self._inlet.time_correction(_ANSWER_TIME)
            self._inlet.open_stream(_ANSWER_TIME)

    def pull(self, count: int, timeout: float) -> tuple[Floats, list[float]]:
        """Volts (times, channels) and their stamps: `count` of them, or fewer at the timeout."""
        try:
            stamps = self._inlet.pull_chunk(timeout, count, self._buffer)[1]
        except LostError as error:
            raise StreamLostError from error
        values = self._buffer[: len(stamps)].take(self._picks, 1)
        if self._scales is None:
            if not (volts := guess_volts(values.astype(float))):
                return values.astype(float), stamps
            self._scales = np.array([volts])
        return values * self._scales, stamps

    def skip_to_present(self) -> float:
        """Drop what waits, here and at the sender. Gives the seconds of signal dropped."""
        skipped = 0.0
        for _ in range(_SKIP_ROUNDS):
            time.sleep(_SKIP_PAUSE)
            skipped += (dropped := self._inlet.flush() / self.header.sfreq)
            if dropped < _SKIP_DONE:
                break
        return skipped

    def follow_clock(self) -> None:
        """Take up liblsl's newest estimate of the sender's clock. This never waits."""
        with suppress(LslTimeoutError, LostError):
            offset = self._inlet.time_correction(0.0)
            # On one computer, a small offset is only the error of measuring it.
            self.clock_offset = 0.0 if self._is_local and abs(offset) < 0.01 else offset

    def backlog(self) -> float:
        """Seconds of signal that wait to be pulled."""
        return float(self._inlet.samples_available() / self.header.sfreq)


@contextmanager
def _answering() -> Iterator[None]:
    try:
        yield
    except (LslTimeoutError, LostError) as error:
        raise StreamLostError from error


def _channels(info: pylsl.StreamInfo) -> tuple[Channel, ...]:
    described = []
    node = info.desc().child("channels").child("channel")
    while not node.empty():
        described.append(Channel(*(node.child_value(key) for key in ("label", "type", "unit"))))
        node = node.next_sibling("channel")
    # With too few or too many labels, nothing says which channel each belongs to.
    count = info.channel_count()
    return tuple(described) if len(described) == count else (Channel(""),) * count
