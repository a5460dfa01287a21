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
from rtesi.options import Options, check_timing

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
    ) -> None:
        check_timing(hop, window)
        self.ch_names = list(ch_names)
        self.sfreq = float(sfreq)
        self.output_sfreq = OUTPUT_SFREQ
        if not isinstance(model, Model):
            model = open_model(model, own_head(forward, annot))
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
        self._region_weights = model.sources.region_weights().astype(np.float32)

        window = _kept_window(model.name, self._solver.fixed_window, window)
        hop_length, window_length = max(1, round(hop * sfreq)), round(window * OUTPUT_SFREQ)
        self.hop = hop_length / self.sfreq
        self.window = window_length / OUTPUT_SFREQ
        self._pending = np.zeros((n_channels, hop_length))
        self._power = SlidingPower(window_length, len(self.positions))
        self._memory = round(max(self.window, SETTLING_TIME) * sfreq)
        self.reset()

    @property
    def calibrated(self) -> bool:
        return self._calibrated

    @property
    def backend(self) -> str:
        """What runs the model: "onnxruntime", or "numpy" for a linear solver."""
        return self._solver.backend

    def calibrate(self, baseline: ArrayLike, sfreq: float | None = None) -> None:
        """Learn the person's background from raw volts (channels, times): about 30 s of rest.

        Give `sfreq` if the baseline's rate is not the stream's.
        """
        filtered = filter_baseline(self._in_order(baseline), self.sfreq if sfreq is None else sfreq)
        self._adapter, self._calibrated = self._calibrated_adapter(filtered), True

    def push(self, chunk: ArrayLike) -> list[Estimate]:
        """Take raw volts (channels, times) of any length; give an estimate for each hop completed.

        NaN and infinite samples are replaced by the channel's last good one, and flagged "gap".
        """
        samples = self._in_order(chunk)
        hop_length = self._pending.shape[1]
        estimates = []
        while samples.shape[1]:
            filled = self._n_seen % hop_length
            taken = min(hop_length - filled, samples.shape[1])
            self._pending[:, filled : filled + taken] = samples[:, :taken]
            samples = samples[:, taken:]
            self._n_seen += taken
            if filled + taken == hop_length:
                estimates.append(self._estimate(self._filtered(self._pending)))
        return estimates

    def reset(self) -> None:
        """Forget the stream's past, and keep the calibration."""
        self._preprocessor.reset()
        self._solver.reset()
        self._power.reset()
        self._n_seen = 0
        self._gap_until = 0
        self._last_good = np.zeros(len(self.ch_names))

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

    def _in_order(self, chunk: ArrayLike) -> Samples:
        samples = np.asarray(chunk, dtype=float)
        if samples.ndim != 2 or len(samples) != len(self.ch_names):
            raise RtesiError(
                f"Expected an array of ({len(self.ch_names)} channels, times), but got the shape "
                f"{samples.shape}. Give one row for each channel; LSL chunks need transposing."
            )
        return samples[self._order]

    def _filtered(self, hop: Samples) -> Samples:
        if not np.abs(hop).max() < _MAX_VOLTS:
            self._gap_until = self._n_seen + self._memory
            for sample in hop.T:
                np.copyto(sample, self._last_good, where=~(np.abs(sample) < _MAX_VOLTS))
                self._last_good[:] = sample
        self._last_good[:] = hop[:, -1]
        return self._preprocessor.process(hop)

    def _flags(self) -> tuple[str, ...]:
        flags = {
            "warming-up": self._n_seen < self._memory,
            "uncalibrated": not self._calibrated,
            "gap": self._n_seen <= self._gap_until,
        }
        return tuple(name for name, raised in flags.items() if raised)

    def _estimate(self, eeg: Samples) -> Estimate:
        solved = self._solver.solve(eeg, self._adapter)
        for currents in solved:
            self._power.add(currents)
        sources = np.empty((len(self.positions), eeg.shape[1]), np.float32)
        for time in range(-eeg.shape[1], 0):
            sources[:, time] = solved[time]
        if self._adapter.in_volume:  # a network's sign there is that of an assumed orientation
            np.abs(sources, out=sources)
        return Estimate(
            sample=self._n_seen - 1,
            sources=sources,
            power=self._power.mean(),
            regions=self._region_weights @ sources,
            flags=self._flags(),
        )


def _kept_window(model: str, fixed: float | None, asked: float) -> float:
    if fixed is not None and not np.isclose(fixed, asked):
        level = logging.INFO if asked == Options.window else logging.WARNING
        log.log(level, "%s keeps its fixed window of %g s, in place of %g s.", model, fixed, asked)
    return fixed or asked
