"""The whole pipeline, from raw volts to source estimates."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rtesi.arrays import Floats, Ints, Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ, SETTLING_TIME, Preprocessor
from rtesi.dsp.window import SlidingPower
from rtesi.errors import RtesiError, listing
from rtesi.head.caps import own_head
from rtesi.head.electrodes import Montage
from rtesi.head.sites import CAP_19
from rtesi.inverse.adapter import Adapter
from rtesi.inverse.background import filter_baseline, sample_background, template_background
from rtesi.inverse.models import Model, open_model
from rtesi.options import Options, check_backend, check_timing

if TYPE_CHECKING:
    from mne import Forward

log = logging.getLogger(__name__)

_MAX_VOLTS = 1e9  # beyond any unit mix-up; larger values would overflow float32 when squared


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one hop of EEG says about its sources."""

    sample: int
    """Index of the newest input sample used, counted from the last reset."""
    sources: Samples
    """(n_sources, n_times): this hop's currents in A m. Hops join with no gap or overlap."""
    power: Floats
    """(n_sources,): mean square current over the last `window` seconds."""
    regions: Samples
    """(n_regions, n_times): each region's mean current."""
    flags: tuple[str, ...]
    """Reasons for caution: "warming-up", "uncalibrated", "gap"."""


class Localizer:
    """Estimates cortical currents from a stream of EEG, causally.

    Args:
        ch_names: The EEG channels, in the order of the rows that will be pushed.
        sfreq: Their sampling rate, 100 Hz to 16 kHz.
        model: A bundled network ("default", "lstm", "esbn", "dst-dae"), a linear solver ("mne",
            "wmne", "dspm", "sloreta", "eloreta", "loreta", "lcmv"), or a model folder.
        hop: Seconds between estimates, rounded to whole input samples.
        window: Seconds over which `power` is averaged. A network with a fixed window keeps it.
        montage: For names other than 10-05 sites: the name of one of MNE's montages, a position
            file, or an `mne.channels.DigMontage`.
        forward: For a linear solver: the person's own head, as an `mne.Forward` or its file.
        annot: That person's atlas, as FreeSurfer's lh.NAME.annot with rh.NAME.annot beside it.
        backend: What runs a network: "tensorrt", "onnxruntime", or "auto" for the first that works.
        precision: "fp32", or on TensorRT also "fp16".

    Raises:
        RtesiError: For any argument that it cannot work with.
    """

    def __init__(
        self,
        ch_names: Sequence[str],
        sfreq: float,
        model: str | os.PathLike[str] | Model = "default",
        hop: float = 0.02,
        window: float = 0.5,
        montage: Montage = None,
        *,
        forward: "str | os.PathLike[str] | Forward | None" = None,
        annot: str | os.PathLike[str] | None = None,
        backend: str = "auto",
        precision: str = "fp32",
    ) -> None:
        check_timing(hop, window)
        check_backend(backend, precision)
        self.ch_names = list(ch_names)
        self.sfreq = float(sfreq)
        self.output_sfreq = OUTPUT_SFREQ
        if not isinstance(model, Model):
            model = open_model(model, own_head(forward, annot)).on_backend(backend, precision)
        self.positions = model.sources.positions.copy()
        self.region_names = list(model.sources.region_names)
        self.source_regions = model.sources.regions.copy()

        self._head, n_channels = model.wear(self.ch_names, montage), len(self.ch_names)
        if n_channels < len(CAP_19):
            log.warning("With only %d channels, expect errors of several cm.", n_channels)
        # One inner order makes the result independent of the caller's, down to the last bit.
        self._order: Ints = np.array([self.ch_names.index(name) for name in self._head.ch_names])
        self._preprocessor = Preprocessor(self.sfreq, n_channels)
        self._solver = model.new_solver()
        self._adapter = self._solver.adapter(self._head, template_background(self._head))
        self._calibrated = False
        self._backend = self.backend
        self._region_weights = model.sources.region_weights().astype(np.float32)

        window = _kept_window(model.name, self._solver.fixed_window, window)
        hop_length, window_length = max(1, round(hop * sfreq)), round(window * OUTPUT_SFREQ)
        self.hop = hop_length / self.sfreq
        self.window = window_length / OUTPUT_SFREQ
        self._hop_length = hop_length
        self._power = SlidingPower(window_length, len(self.positions))
        self._memory = round(max(self.window, SETTLING_TIME) * sfreq)
        self.reset()

    @property
    def calibrated(self) -> bool:
        return self._calibrated

    @property
    def backend(self) -> str:
        """What runs the model now: "tensorrt", "onnxruntime", or "numpy" for a linear solver."""
        return self._solver.engine.name if self._solver.engine else "numpy"

    def calibrate(self, baseline: ArrayLike, sfreq: float | None = None) -> None:
        """Learn the person's background from raw volts (channels, times): about 30 s of rest.

        Give `sfreq` if the baseline's rate is not the stream's.
        """
        filtered = filter_baseline(self._rows(baseline).T, self.sfreq if sfreq is None else sfreq)
        self._adapter, self._calibrated = self._calibrated_adapter(filtered), True

    def push(self, chunk: ArrayLike) -> list[Estimate]:
        """Take raw volts (channels, times) of any length; give an estimate for each hop completed.

        NaN and infinite samples are replaced by the channel's last good one, and flagged "gap".
        """
        rows, estimates = self._rows(chunk), []
        while len(rows):
            n_missing = self._n_missing()
            if self._feed(rows[:n_missing]):
                sources = self._solve()
                self._finish()
                power, regions = self._power.mean(), self._region_weights.dot(sources)
                estimates.append(Estimate(self._n_seen - 1, sources, power, regions, self._flags()))
                self._prepare()
            rows = rows[n_missing:]
        return estimates

    def reset(self) -> None:
        """Forget the stream's past, and keep the calibration."""
        self._preprocessor.reset()
        self._solver.reset()
        self._power.reset()
        self._n_seen = 0
        self._gap_until = 0
        self._last_good: Floats = np.zeros(len(self.ch_names))
        self._pending: list[Floats] = []

    def _calibrated_adapter(self, filtered: Samples) -> Adapter:
        adapter = self._solver.adapter(self._head, sample_background(self._head, filtered))
        spread = filtered.std(axis=1) * self._head.scales
        if flat := [self.ch_names[k] for k in self._order[spread < 1e-3 * np.median(spread)]]:
            log.warning(
                "Flat throughout the baseline: %s. Unless that is the reference, it distorts "
                "every estimate: leave it out (--exclude on the command line).",
                listing(flat),
            )
        return adapter

    def _rows(self, chunk: ArrayLike) -> Floats:
        """A copy as (times, channels), in the inner order."""
        samples = np.asarray(chunk, dtype=float)
        if samples.ndim != 2 or len(samples) != len(self.ch_names):
            raise RtesiError(
                f"Expected an array of ({len(self.ch_names)} channels, times), but got the shape "
                f"{samples.shape}. Give one row for each channel; LSL chunks need transposing."
            )
        return samples.T.take(self._order, 1)

    def _n_missing(self) -> int:
        return self._hop_length - self._n_seen % self._hop_length

    def _feed(self, rows: Floats) -> bool:
        """Take (times, channels), up to the hop's end at most. Whether they reach it."""
        self._pending += self._filtered(rows)
        self._n_seen += len(rows)
        return not self._n_seen % self._hop_length

    def _filtered(self, rows: Floats) -> list[Floats]:
        if not np.vdot(rows, rows) < _MAX_VOLTS**2 and self._mend(rows):
            self._gap_until = self._n_seen + self._n_missing() + self._memory
        self._last_good = rows[-1]
        return self._preprocessor.push(rows)

    def _mend(self, rows: Floats) -> bool:
        is_bad = ~(np.abs(rows) < _MAX_VOLTS)
        for row, where in zip(rows, is_bad, strict=True):
            np.copyto(row, self._last_good, where=where)
            self._last_good = row
        return bool(is_bad.any())

    def _solve(self) -> Samples:
        n_times = len(self._pending)
        self._solved = self._solver.solve(self._pending, self._adapter)
        if self.backend != self._backend:  # the recurrent state stayed behind on the GPU
            self._backend, self._gap_until = self.backend, self._n_seen + self._memory
        sources = np.empty((len(self.positions), n_times), np.float32)
        for time in range(-n_times, 0):  # a fixed window's older samples count only for `power`
            sources[:, time] = self._solved[time]
        if self._adapter.in_volume:  # a network's sign there is that of an assumed orientation
            np.abs(sources, out=sources)
        return sources

    def _finish(self) -> None:
        for currents in self._solved:
            self._power.add(currents)

    def _prepare(self) -> None:
        """All that can wait until the hop's results are out."""
        self._pending = []
        self._solver.prepare()

    def _flags(self) -> tuple[str, ...]:
        return (
            ("warming-up",) * (self._n_seen < self._memory)
            + ("uncalibrated",) * (not self._calibrated)
            + ("gap",) * (self._n_seen <= self._gap_until)
        )


def _kept_window(model: str, fixed: float | None, asked: float) -> float:
    if fixed is not None and not np.isclose(fixed, asked):
        level = logging.INFO if asked == Options.window else logging.WARNING
        log.log(level, "%s keeps its fixed window of %g s, in place of %g s.", model, fixed, asked)
    return fixed or asked
