"""Preprocessed EEG in, source currents out."""

from abc import ABC, abstractmethod

import numpy as np

from rtesi.arrays import Floats, Samples
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.dsp.window import SlidingPower
from rtesi.engines import Engine
from rtesi.head.head import Head
from rtesi.inverse.adapter import Adapter, Method
from rtesi.inverse.normalize import normalize, window_size


class Solver(ABC):
    """Serves one stream."""

    backend = "numpy"
    fixed_window: float | None = None
    """Seconds, if it estimates a whole window at once."""

    def __init__(self, method: Method | None) -> None:
        self.method = method
        """What its adapter does; None leaves the channels as they are."""

    def adapter(self, head: Head, background: Floats) -> Adapter:
        return Adapter(head, background if self.method else None, self.method)

    @abstractmethod
    def solve(self, eeg: Samples, adapter: Adapter) -> list[Floats]:
        """The sources' currents at each sample. A fixed window's older ones may come first."""

    def reset(self) -> None:  # noqa: B027 (not every solver has a past)
        """Forget the stream's past."""


class LinearSolver(Solver):
    def solve(self, eeg: Samples, adapter: Adapter) -> list[Floats]:
        # One sample at a time, so that rounding does not depend on the hop.
        return [adapter.apply(sample) for sample in eeg.T]


class StreamingSolver(Solver):
    """The adapter's map, normalized, sharpened by a network, and scaled back to currents."""

    def __init__(self, method: Method | None, engine: Engine, energy_window: float) -> None:
        super().__init__(method)
        self._engine, self.backend = engine, engine.name
        self._energy = SlidingPower(round(energy_window * OUTPUT_SFREQ), engine.shapes["map"][1])

    def solve(self, eeg: Samples, adapter: Adapter) -> list[Floats]:
        return [self._step(adapter.apply(sample)) for sample in eeg.T]

    def reset(self) -> None:
        self._energy.reset()
        self._engine.reset()

    def _step(self, source_map: Floats) -> Floats:
        self._energy.add(source_map)
        source_map, energy, size = normalize(source_map, self._energy.mean())
        return size * self._engine.step(map=source_map, energy=energy)


class WindowSolver(Solver):
    """Estimates the newest `n_outputs` samples from the newest `context`, as often as needed."""

    def __init__(self, method: Method | None, context: int, n_outputs: int) -> None:
        super().__init__(method)
        self._context, self._n_outputs = context, n_outputs
        self.fixed_window = n_outputs / OUTPUT_SFREQ if n_outputs > 1 else None
        self._past: Floats | None = None

    def solve(self, eeg: Samples, adapter: Adapter) -> list[Floats]:
        past = np.zeros((self._context, len(eeg))) if self._past is None else self._past
        samples = np.vstack([past, eeg.T])
        self._past = samples[-self._context :]
        ends = range(len(samples), self._context, -self._n_outputs)[::-1]
        windows = (samples[end - self._context : end] for end in ends)
        return [currents for window in windows for currents in self._estimate(window, adapter)]

    def reset(self) -> None:
        self._past = None

    @abstractmethod
    def _estimate(self, window: Floats, adapter: Adapter) -> Floats:
        """(n_outputs, sources), from volts (context, channels)."""


class WindowNetworkSolver(WindowSolver):
    def __init__(self, method: Method | None, engine: Engine, by_field_power: bool) -> None:
        super().__init__(method, engine.shapes["window"][1], engine.shapes["pattern"][1])
        self._engine, self.backend, self._by_field_power = engine, engine.name, by_field_power

    def _estimate(self, window: Floats, adapter: Adapter) -> Floats:
        inputs = adapter.apply(window)
        size = window_size(inputs)
        patterns = self._engine.step(window=inputs / size)
        if not inputs.any():  # its biases would make something of nothing
            return np.zeros_like(patterns)
        if self._by_field_power:
            measured = np.linalg.norm(adapter.whiten(window[-len(patterns) :]), axis=1)
            explained = np.linalg.norm(patterns @ adapter.fields.T, axis=1)
            size = (measured / (explained + 1e-30)).astype(np.float32)[:, None]
        currents: Floats = size * patterns
        return currents
