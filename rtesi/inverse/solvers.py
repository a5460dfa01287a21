"""Preprocessed EEG in, source currents out."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import Executor

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.dsp.window import RingBuffer, SlidingPower
from rtesi.engines import Engine
from rtesi.head.head import Head
from rtesi.inverse.adapter import Adapter, Method
from rtesi.inverse.loose_adapter import LEAD_IN, LooseAdapter, is_loose, make_adapter
from rtesi.inverse.normalize import SILENCE

_ROUNDER = 2.0**-6  # added to a float32 and taken off again, it turns anything below 1e-9 to 0


class Solver(ABC):
    """Estimates the currents of one stream, and keeps whatever past it needs for that."""

    engine: Engine | None = None
    fixed_window: float | None = None
    """The window's length in seconds, if the solver estimates a whole window at once."""
    estimates_power = False
    """Whether it gives `power` and its peak's fit itself, and not by `solve`'s currents."""
    has_linear_regions = False
    """Whether regions come from linear filters of the EEG, and not from `solve`'s currents."""
    hindsight = 0
    """The samples by which `look_ahead` is best given later EEG than `solve`, in a file."""

    def __init__(self, method: Method | None) -> None:
        self.method = method
        """The inverse method of the adapter; None leaves the channels as they are."""

    def adapter(self, head: Head, noise_cov: Floats, baseline: Samples | None = None) -> Adapter:
        """Make this solver's adapter. `baseline` is the EEG that `noise_cov` is from, if any."""
        return make_adapter(head, noise_cov if self.method else None, self.method, baseline)

    @abstractmethod
    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        """Return all sources' currents for each sample of (times, channels).

        A solver with a fixed window may put that window's older samples first.
        """

    def look_ahead(  # noqa: B027 (not every solver can)
        self, eeg: Floats, adapter: Adapter, executor: Executor | None
    ) -> None:
        """Start the network, on `executor`, for samples that `solve` will be given later."""

    def preview(self, eeg: Floats, adapter: Adapter) -> Floats | None:
        """Return the currents (times, sources) that `solve` will give, if that is much faster."""
        return None

    def advance(self, eeg: Floats, adapter: Adapter) -> None:
        """Take samples as `solve` does, if only `power` is wanted and it `estimates_power`."""
        self.solve(eeg, adapter)

    def power(self, length: int) -> Floats:
        """Return each source's power over the newest samples, if `estimates_power`."""
        raise NotImplementedError

    def radius_and_explained(self, referenced: Floats, source: int) -> tuple[float, float]:
        """Return a peak's radius, and the share of (times, channels) that it fits, likewise."""
        raise NotImplementedError

    def radius(self, source: int, age: int) -> float | None:
        """Return the error radius of a peak at `source`, `age` samples ago, if it is known."""
        return None

    def precompute(self) -> None:  # noqa: B027 (not every solver can work ahead)
        """Do now what the next `solve` would otherwise begin with."""

    def reset(self) -> None:  # noqa: B027 (not every solver has a past)
        """Forget the stream's past."""


class LinearSolver(Solver):
    """Applies the adapter's kernel, and no network."""

    has_linear_regions = True

    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        # One sample at a time, so that rounding does not depend on the hop.
        return [adapter.apply(sample) for sample in eeg]


class StreamingSolver(Solver):
    """Normalizes the adapter's map, sharpens it with a network, and scales it back to A m."""

    def __init__(self, method: Method | None, engine: Engine, energy_window: float) -> None:
        super().__init__(method)
        self.engine: Engine = engine
        n_sources = engine.shapes["map"][1]
        self._energy = SlidingPower(round(energy_window * OUTPUT_SFREQ), n_sources)
        self._mean = np.full(n_sources, 1 / n_sources, np.float32)

    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        return [self._currents(adapter.apply(sample)) for sample in eeg]

    def reset(self) -> None:
        self._energy.reset()
        self.engine.reset()

    def _currents(self, source_map: Floats) -> Floats:
        pattern, size = self._step(source_map)
        return size * pattern

    def _energy_after(self, source_map: Floats) -> Floats:
        self._energy.add(source_map)
        return self._energy.mean()

    def _step(self, source_map: Floats) -> tuple[Floats, float]:
        energy = self._energy_after(source_map)
        size = math.sqrt(float(energy.dot(self._mean)) + SILENCE)  # as `normalize`, but faster
        return self.engine.step(map=source_map / size, energy=energy / size**2), size


class GatingSolver(StreamingSolver):
    """Multiplies the map by a gate from earlier samples, so its network can run between hops."""

    _gate: Floats
    _unseen: Floats | None

    def __init__(self, method: Method | None, engine: Engine, energy_window: float) -> None:
        super().__init__(method, engine, energy_window)
        self.reset()

    def precompute(self) -> None:
        if self._unseen is not None:
            self._gate, self._unseen = self._step(self._unseen)[0], None

    def reset(self) -> None:
        super().reset()
        self._gate, self._unseen = self._mean, None

    def _currents(self, source_map: Floats) -> Floats:
        self.precompute()
        self._unseen = source_map
        return self._gate * source_map


class LooseGatingSolver(GatingSolver):
    """A `GatingSolver` whose network reads the `LooseAdapter`'s energy, and not its map's."""

    _adapter: LooseAdapter
    _recent: RingBuffer | None

    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        assert isinstance(adapter, LooseAdapter)
        if self._recent is None:
            self._recent = RingBuffer(LEAD_IN + 1, eeg.shape[1])
        currents = []
        for sample in eeg:
            currents.append(self._currents(adapter.apply(sample)))
            self._recent.extend(sample[None])
            self._adapter = adapter
        return currents

    def reset(self) -> None:
        super().reset()
        self._recent = None

    def _energy_after(self, source_map: Floats) -> Floats:
        assert self._recent is not None
        energy: Floats = self._adapter.energy(self._recent.newest(LEAD_IN + 1))[0]
        return energy


class WindowSolver(Solver):
    """Estimates the newest `n_outputs` samples from the newest `context`, as often as needed."""

    def __init__(self, method: Method | None, context: int, n_outputs: int) -> None:
        super().__init__(method)
        self._context, self._n_outputs = context, n_outputs
        self.fixed_window = n_outputs / OUTPUT_SFREQ if n_outputs > 1 else None
        self._past: Floats | None = None

    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        ends = range(len(eeg), 0, -self._n_outputs)[::-1]
        pieces = (eeg[max(0, end - self._n_outputs) : end] for end in ends)
        return [currents for piece in pieces for currents in self._advance(piece, adapter)]

    def reset(self) -> None:
        self._past = None

    def _advance(self, eeg: Floats, adapter: Adapter) -> Floats:
        """Move the window on by at most `n_outputs` samples, and estimate it."""
        self._past = self._window_after(eeg)
        return self._estimate(self._past, adapter)

    def _window_after(self, eeg: Floats) -> Floats:
        past = np.zeros((self._context, eeg.shape[1])) if self._past is None else self._past
        return np.concatenate([past[len(eeg) :], eeg])

    @abstractmethod
    def _estimate(self, window: Floats, adapter: Adapter) -> Floats:
        """Return currents (n_outputs, sources), from volts (context, channels)."""


class WindowNetworkSolver(WindowSolver):
    """Runs a network that reads a window, as those of ESBN and DST-DAE do."""

    def __init__(
        self,
        method: Method | None,
        engine: Engine,
        by_field_power: bool,
        newest: Engine | None = None,
    ) -> None:
        """`newest` runs a faster graph, which gives only the window's last few samples."""
        context = engine.shapes["window"][1] + LEAD_IN * is_loose(method)
        super().__init__(method, context, engine.shapes["pattern"][1])
        self.engine: Engine = engine
        self._by_field_power, self._newest = by_field_power, None if by_field_power else newest
        self._last: tuple[Adapter, Floats] | None = None
        """The last window as the network got it, and the adapter that made it."""

    def preview(self, eeg: Floats, adapter: Adapter) -> Floats | None:
        if not (self._newest and 0 < len(eeg) <= self._newest.shapes["pattern"][1]):
            return None
        return self._run(self._newest, self._inputs_after(eeg, adapter), eeg, adapter)[-len(eeg) :]

    def reset(self) -> None:
        super().reset()
        self._last = None

    def _advance(self, eeg: Floats, adapter: Adapter) -> Floats:
        self._last = adapter, self._inputs_after(eeg, adapter)
        return super()._advance(eeg, adapter)

    def _estimate(self, window: Floats, adapter: Adapter) -> Floats:
        assert self._last
        return self._run(self.engine, self._last[1], window, adapter)

    def _inputs_after(self, eeg: Floats, adapter: Adapter) -> Floats:
        """Return the network's window once these samples have come. Each is adapted only once."""
        window = self._window_after(eeg)
        if not self._last or self._last[0] is not adapter:
            return adapter.window_input(window)
        new = adapter.window_input(window[-len(eeg) - adapter.lead_in :])
        return np.concatenate([self._last[1][len(eeg) :], new])

    def _run(self, engine: Engine, inputs: Floats, window: Floats, adapter: Adapter) -> Floats:
        variance = float(np.vdot(inputs, inputs)) / inputs.size  # as `window_size`, but faster
        if variance < SILENCE:  # of nothing, a network makes its biases, or NaN
            return np.zeros(engine.shapes["pattern"][1:], np.float32)
        size: float | Floats = math.sqrt(variance + SILENCE)
        patterns = engine.step(window=inputs * (1 / size))
        if self._by_field_power:
            measured = np.linalg.norm(adapter.whiten(window[-len(patterns) :]), axis=1)
            explained = np.linalg.norm(patterns @ adapter.fields.T, axis=1)
            size = (measured / (explained + 1e-30)).astype(np.float32)[:, None]
        else:  # the squares of the faintest currents would be subnormal, which slows Intel's CPUs
            patterns = (patterns + _ROUNDER) - _ROUNDER
        currents: Floats = size * patterns
        return currents
