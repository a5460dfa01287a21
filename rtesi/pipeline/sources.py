"""The last stage: from cleaned EEG to currents, their power and its peak."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ, SETTLING_TIME
from rtesi.dsp.window import RingBuffer, SlidingPower
from rtesi.inverse.spectrum_solver import SpectrumSolver
from rtesi.pipeline.estimate import Peak
from rtesi.pipeline.operator import Operator

_BURST = 1000  # samples of a file that are solved in a row, which find the CPU's caches warm
_LOOK_AHEAD = 2000  # samples that the network is given beyond those, so that it never stands idle


@dataclass(slots=True)
class Hop:
    """One hop's cleaned EEG, and what is known of it before any model has run."""

    sample: int
    """The index of its newest input sample."""
    eeg: Floats
    """(times, channels), at the output rate."""
    lag: float
    """Seconds by which the newest sample of `eeg` lags the newest input sample."""
    flags: tuple[str, ...]
    operator: Operator
    filtered: Floats
    """`eeg` before it was cleaned."""
    is_usable: bool = True
    """Whether `eeg` is sound, perhaps after an artifact was removed from it."""

    @property
    def is_spoiled(self) -> bool:
        """Whether `eeg` is of no use for another reason than that the stream has just begun."""
        return not self.is_usable and "warming-up" not in self.flags


class SourceEstimator:
    """Runs one model's solver on a stream's hops, in order, and keeps the window of `power`."""

    def __init__(self, operator: Operator, window: float, executor: Executor | None) -> None:
        """With an `executor`, a network that reads spectra runs there, and `solve` lags."""
        self._solver, sources = operator.solver, operator.head.sources
        self._executor = executor if isinstance(self._solver, SpectrumSolver) else None
        self._solver.reset()
        self._length = round((self._solver.fixed_window or window) * OUTPUT_SFREQ)
        self.window = self._length / OUTPUT_SFREQ
        """The seconds over which `power` is averaged."""
        self._positions, self._is_volume = sources.positions, sources.is_volume
        self._region_weights = sources.region_weights().astype(np.float32)
        self._power = (
            None if self._solver.estimates_power else SlidingPower(self._length, len(sources))
        )
        self._referenced = RingBuffer(self._length, len(operator.head.ch_names))
        self._backend = self.backend
        self._burst: list[Hop] = []  # that the solver has not been shown yet
        self._waiting: deque[Hop] = deque()  # that it has been shown, and has not solved
        self._n_burst = self._n_waiting = self._n_flagged = 0
        self._hop: Hop | None = None
        self._solved: list[Floats] = []
        self._skips_currents = False
        self._known_power: Floats | None = None
        self._known_peak: tuple[int, float | None, float] | None = None
        self.currents: Samples = np.zeros((len(sources), 0), np.float32)
        """(sources, times) of the hop that was solved last, if they were wanted."""

    @property
    def backend(self) -> str:
        """What runs the model now: "tensorrt", "onnxruntime", or "numpy" for a linear solver."""
        return self._solver.engine.name if self._solver.engine else "numpy"

    @property
    def has_failed(self) -> bool:
        """Whether the network has lost its state within the last window."""
        return self._n_flagged > 0

    def regions(self, hop: Hop) -> Samples:
        """Return the regions' currents (regions, times), with the network only if they need it."""
        if (filters := hop.operator.region_filters) is not None:
            linear: Samples = filters.dot(hop.eeg.T).astype(np.float32)
            return linear
        if (
            hop is not self._hop
            and (early := self.preview_regions(hop.eeg, hop.operator)) is not None
        ):
            return early
        self._run_solver(hop)
        return self._region_weights @ self.currents

    def preview_regions(self, eeg: Floats, operator: Operator) -> Samples | None:
        """Return the regions of the next hop, if the network has a fast way to them."""
        currents = None if self._is_volume else self._solver.preview(eeg, operator.adapter)
        if currents is None or not math.isfinite(np.vdot(currents, currents)):
            return None
        return self._region_weights @ currents.T

    def solve(self, hop: Hop | None, wants_currents: bool) -> Iterable[Hop]:
        """Take a hop, or None at the end. Yield each hop that is solved now.

        `currents`, `regions`, `power` and `peak` are those of the hop that was yielded last.
        """
        self._skips_currents = self._solver.estimates_power and not wants_currents
        if not self._executor:
            return [self._solve(hop)] if hop else []
        if hop:
            self._burst.append(hop)
            self._n_burst += len(hop.eeg)
            if self._n_burst < _BURST:
                return []
        self._look_ahead(self._burst)
        self._waiting += self._burst
        self._n_waiting += self._n_burst
        self._burst, self._n_burst = [], 0
        return self._solve_waiting(_LOOK_AHEAD if hop else -1)

    def power(self) -> Floats:
        """Return each source's mean square current over the window. Do not change the array."""
        if self._known_power is None:
            sliding = self._power
            self._known_power = sliding.mean() if sliding else self._solver.power(self._length)
        return self._known_power

    def peak(self) -> Peak:
        """Return the source where `power` is greatest."""
        source, radius, explained = self._known_peak = self._known_peak or self._find_peak()
        return Peak(source, self._positions[source].copy(), radius, explained)

    def precompute(self) -> None:
        """Run the network now, if the next hop would otherwise begin with that."""
        if not self._executor:
            self._solver.precompute()

    def _find_peak(self) -> tuple[int, float | None, float]:
        assert self._hop
        source, window = int(self.power().argmax()), self._referenced.newest(self._length)
        if not self._power:
            return source, *self._solver.radius_and_explained(window, source)
        radius = self._solver.radius(source, self._power.age_of_largest(source))
        return source, radius, self._hop.operator.goodness_of_fit.explained(window, source)

    def _look_ahead(self, hops: Iterable[Hop]) -> None:
        for adapter, group in groupby(hops, lambda hop: hop.operator.adapter):
            eeg = np.concatenate([hop.eeg for hop in group])
            self._solver.look_ahead(eeg, adapter, self._executor)

    def _solve_waiting(self, n_kept: int) -> Iterator[Hop]:
        while self._waiting and self._n_waiting > n_kept:
            self._n_waiting -= len(self._waiting[0].eeg)
            yield self._solve(self._waiting.popleft())

    def _solve(self, hop: Hop) -> Hop:
        self._run_solver(hop)
        if self._power:
            for currents in self._solved:
                self._power.add(currents)
        self._referenced.extend(hop.eeg.dot(hop.operator.goodness_of_fit.reference.T))
        return hop

    def _run_solver(self, hop: Hop) -> None:
        if hop is self._hop:  # for `regions` already
            return
        self._hop = hop
        if len(hop.eeg):  # an empty hop repeats the power and peak, even after a network's run
            self._known_power = self._known_peak = None
        if self._skips_currents:
            self._solver.advance(hop.eeg, hop.operator.adapter)
            power = self.power()
            is_finite = math.isfinite(power.item(power.argmax()))  # argmax finds any NaN
        else:
            is_finite = self._solve_currents(hop)
        self._n_flagged -= len(hop.eeg)
        if self.backend != self._backend:  # any recurrent state stayed behind on the GPU
            self._backend = self.backend
            self._flag_failure()
        if not is_finite:
            self.currents[:], self._solved = 0, [np.zeros_like(each) for each in self._solved]
            self._known_power = self._known_peak = None
            self._solver.reset()
            self._solver.solve(hop.eeg[:0], hop.operator.adapter)  # so that it has a `power`
            self._look_ahead(self._waiting)
            self._flag_failure()
        if self.has_failed and "gap" not in hop.flags:
            hop.flags += ("gap",)

    def _solve_currents(self, hop: Hop) -> bool:
        """Set `currents`, and return whether they are finite."""
        self._solved, n_times = self._solver.solve(hop.eeg, hop.operator.adapter), len(hop.eeg)
        # A fixed window's older samples count only for `power`.
        newest = self._solved[len(self._solved) - n_times :]
        currents = np.array(newest, np.float32).reshape(n_times, len(self._positions))
        # In a volume, a network's sign is that of an assumed orientation.
        self.currents = (np.abs(currents) if self._is_volume else currents).T
        return math.isfinite(np.vdot(currents, currents))

    def _flag_failure(self) -> None:
        self._n_flagged = round(max(self.window, SETTLING_TIME) * OUTPUT_SFREQ)
