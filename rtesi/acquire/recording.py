"""EEG files, read through MNE a piece at a time."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne

from rtesi.acquire.header import Channel, Header
from rtesi.arrays import Samples
from rtesi.errors import RtesiError, reason

log = logging.getLogger(__name__)

_SUFFIXES = (".edf", ".bdf", ".fif", ".fif.gz", ".vhdr", ".set")
_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_CUT_SHORT = re.compile("does not match the file size|Invalid tag|truncated|corrupt")


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        _check_path(path)
        with self._reading():
            self._raw = mne.io.read_raw(path)
            self.header = self._header()
        self.sfreq = self.header.sfreq
        self.n_times = int(self._raw.n_times)
        self.read(max(0, self.n_times - 1), self.n_times)  # damage should show now, not at the end

    def read(self, start: int, stop: int) -> Samples:
        """Volts of every channel."""
        with self._reading():
            samples: Samples = self._raw.get_data(start=start, stop=min(stop, self.n_times))
        return samples

    def blocks(self, seconds: float = 5.0) -> Iterator[Samples]:
        length = round(seconds * self.sfreq)
        return (self.read(start, start + length) for start in range(0, self.n_times, length))

    def _header(self) -> Header:
        raw = self._raw
        channels = tuple(
            Channel(name, "bad" if name in raw.info["bads"] else kind, "volts")
            for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        )
        montage = raw.get_montage() if "eeg" in raw else None
        return Header(f'Recording "{self.path.name}"', raw.info["sfreq"], channels, montage)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
                warnings.simplefilter("always")
                yield
        except Exception as error:  # MNE's readers fail on a damaged file in every possible way
            name = error.filename if isinstance(error, OSError) else None
            cause = f"{reason(error)}: {Path(name).name}" if name else reason(error)
            raise RtesiError(
                f'Cannot read "{self.path}": it is damaged or incomplete ({cause}). '
                "Copy or export it again, with any files that belong to it."
            ) from error
        if any(_CUT_SHORT.search(str(warning.message)) for warning in caught):
            log.warning(
                '"%s" is not as long as its header says: it may be damaged or cut short. '
                "Using what is there; copy it again if that is unexpected.",
                self.path,
            )


def _check_path(path: Path) -> None:
    if not path.is_file():
        raise RtesiError(f'There is no file "{path}". Check the name and the folder.')
    if header := _COMPANIONS.get(path.suffix.lower()):
        raise RtesiError(f'"{path}" is only part of a recording. Give its {header} file instead.')
    if path.suffix.lower() in _COMPANIONS.values() and not path.suffix.islower():  # MNE insists
        raise RtesiError(f'"{path}" must end in lower case. Rename it to {path.suffix.lower()}.')
    if not path.name.lower().endswith(_SUFFIXES):
        raise RtesiError(
            f'"{path}" is not a kind of recording that rtesi reads. Export it as EDF, BDF, FIF, '
            "BrainVision (.vhdr) or EEGLAB (.set)."
        )
