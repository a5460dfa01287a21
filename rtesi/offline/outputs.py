"""The files that `rtesi localize` writes. See docs/commands.md for their formats."""

import csv
import re
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rtesi.arrays import Floats
from rtesi.errors import RtesiError
from rtesi.files import replacing, writable_folder
from rtesi.head.sources import SourceSpace
from rtesi.inverse.estimate import Estimate
from rtesi.inverse.localizer import Localizer

NPZ_FORMAT_VERSION = 1


class Output(ABC):
    """Keeps only what its format needs of each estimate."""

    def __init__(self, path: Path, sources: SourceSpace) -> None:
        self._path, self._sources = path, sources
        self._arrays: list[Floats] = []
        self._samples: list[int] = []
        self._flags: list[str] = []

    def add(self, estimate: Estimate) -> None:
        self._arrays.append(self._part(estimate))
        self._samples.append(estimate.sample)
        self._flags.append(" ".join(estimate.flags))

    @abstractmethod
    def save(self, localizer: Localizer) -> list[Path]: ...

    @abstractmethod
    def _part(self, estimate: Estimate) -> Floats:
        """(rows, times)"""


class _Power(Output):
    def __init__(self, path: Path, sources: SourceSpace) -> None:
        super().__init__(path, sources)
        self._peaks: list[tuple[float, ...]] = []
        self._bads: list[str] = []

    def add(self, estimate: Estimate) -> None:
        super().add(estimate)
        peak = estimate.peak
        assert peak is not None
        radius = np.nan if peak.radius is None else peak.radius
        self._peaks.append((*peak.position, radius, peak.explained))
        self._bads.append(",".join(estimate.bads))

    def _part(self, estimate: Estimate) -> Floats:
        return estimate.power[:, None]

    def save(self, localizer: Localizer) -> list[Path]:
        peaks = np.array(self._peaks)
        arrays: dict[str, Any] = {
            "format_version": NPZ_FORMAT_VERSION,
            "times": np.array(self._samples) / localizer.sfreq,
            "positions": localizer.positions,
            "power": np.hstack(self._arrays),
            "flags": self._flags,
            "peak_positions": peaks[:, :3],
            "peak_radii": peaks[:, 3],
            "peak_explained": peaks[:, 4],
            "bads": self._bads,
            "ch_names": localizer.ch_names,
            "region_names": localizer.region_names,
            "source_regions": localizer.source_regions,
        }
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        return [self._path]


class _Currents(Output):
    def _part(self, estimate: Estimate) -> Floats:
        return estimate.sources

    def save(self, localizer: Localizer) -> list[Path]:
        sources = self._sources
        sides = ("vl",) if sources.is_volume else ("lh", "rh")
        vertices = [sources.vertices[sources.parts == part] for part in range(len(sides))]
        start, step = _output_times(localizer, 1)[0], 1 / localizer.output_sfreq
        kind = mne.VolSourceEstimate if sources.is_volume else mne.SourceEstimate
        stc = kind(np.hstack(self._arrays), vertices, start, step, sources.subject or None)
        folder, stem = self._path.parent, re.sub("-(lh|rh|vl)$", "", self._path.stem)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            stc.save(Path(scratch, "new"), ftype="stc", verbose="error")
            return [
                Path(scratch, f"new-{side}.stc").replace(folder / f"{stem}-{side}.stc")
                for side in sides
            ]


class _Regions(Output):
    def _part(self, estimate: Estimate) -> Floats:
        return estimate.regions

    def save(self, localizer: Localizer) -> list[Path]:
        flags = np.repeat(self._flags, [part.shape[1] for part in self._arrays])
        times = _output_times(localizer, len(flags))
        with replacing(self._path) as scratch, scratch.open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["time", *localizer.region_names, "flags"])
            for time, currents, flag in zip(times, np.hstack(self._arrays).T, flags, strict=True):
                table.writerow([f"{time:.6f}", *currents, flag])
        return [self._path]


def open_output(path: Path, sources: SourceSpace) -> Output:
    formats: dict[str, type[Output]] = {".npz": _Power, ".stc": _Currents, ".csv": _Regions}
    if path.suffix.lower() not in formats or path.is_dir():
        raise RtesiError(
            f'Cannot write "{path}". Give --out a file name that ends in .npz (power), '
            ".stc (currents) or .csv (regions)."
        )
    if path.suffix.lower() == ".csv" and not sources.region_names:
        raise RtesiError(
            f'Cannot write "{path}", as this head has no regions. Write .npz or .stc, or give a '
            "surface's atlas with --annot wherever you give --forward."
        )
    if path.suffix.lower() == ".stc" and sources.is_volume and sources.parts.any():
        raise RtesiError(
            f'Cannot write "{path}": an .stc file holds two surfaces or one volume, and this head '
            "has a mix. Write .npz, or make the forward solution of a single volume."
        )
    writable_folder(path.parent)
    return formats[path.suffix.lower()](path, sources)


def _output_times(localizer: Localizer, count: int) -> Floats:
    return np.arange(1, count + 1) / localizer.output_sfreq - 1 / localizer.sfreq
