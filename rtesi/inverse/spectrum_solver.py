"""Running a network on the newest spectrum every few samples, between hops."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import ClassVar

import numpy as np

from rtesi.arrays import Floats
from rtesi.dsp.window import RingBuffer
from rtesi.engines import Engine, Inputs
from rtesi.engines.onnx_runtime import OnnxRuntimeEngine
from rtesi.head.head import Head
from rtesi.inverse.adapter import Adapter, AdapterSettings
from rtesi.inverse.solvers import Solver
from rtesi.inverse.spectrum import LENGTH
from rtesi.quality.eyes import eye_covariance

UNKNOWN_RADIUS = 0.1
"""The radius, in metres, before there is any signal."""

_EYES = 1.5  # their RMS, over the background's
_FADE = 4  # samples over which a new result takes over, so that the currents have no steps


class SpectrumAdapter(Adapter):
    """An adapter that also makes the inputs of a network that reads spectra."""

    static_inputs: dict[str, Floats]
    """The network's inputs other than the spectrum. See docs/training.md."""

    def __init__(self, head: Head, noise_cov: Floats, settings: AdapterSettings | None) -> None:
        if head.is_eeg:  # small eye movements go unflagged, and a baseline may have none
            eyes = head.reference @ eye_covariance(head) @ head.reference
            noise_cov = noise_cov + _EYES**2 * np.median(noise_cov.diagonal()) * eyes
        super().__init__(head, noise_cov, settings)

    def spectrum(self, window: Floats) -> Floats:
        """Turn volts (..., LENGTH, channels) into the network's input."""
        raise NotImplementedError

    def inputs(self, window: Floats) -> Inputs:
        """Return all of the network's inputs, for volts (LENGTH, channels)."""
        return {"spectrum": self.spectrum(window), **self.static_inputs}


class SpectrumSolver(Solver):
    """Makes currents from each sample as it comes, by what the network found in earlier ones."""

    period: ClassVar[int]
    """Samples between the network's runs. Hops of 10, 20 and 30 ms never wait for one."""
    has_linear_regions = True
    hindsight = 24  # puts a run's samples where its window's taper is flat
    _recent: RingBuffer | None
    _n_seen: int
    _n_solved: int
    _n_runs: int

    def __init__(self, method: AdapterSettings, engine: Engine) -> None:
        super().__init__(method)
        self._settings = method
        self.engine: Engine = engine
        ramp = np.minimum(np.arange(1, self.period + 1) / _FADE, 1)
        self._blend = np.column_stack([1 - ramp, ramp]).astype(np.float32)
        """(period, 2): the shares of the last two runs, at each sample after a run."""
        self.reset()

    def look_ahead(self, eeg: Floats, adapter: Adapter, executor: Executor | None) -> None:
        assert isinstance(adapter, SpectrumAdapter)
        if self._recent is None:
            self._recent = RingBuffer(LENGTH, eeg.shape[1])
        windows = []
        while len(eeg) >= (n_missing := self.period - self._n_seen % self.period):
            self._recent.extend(eeg[:n_missing])
            self._n_seen, eeg = self._n_seen + n_missing, eeg[n_missing:]
            windows.append(self._recent.newest(LENGTH).copy())
        self._recent.extend(eeg)
        self._n_seen += len(eeg)
        if executor and isinstance(self.engine, OnnxRuntimeEngine):  # a GPU serves one thread
            outputs = executor.submit(self.engine.run_all, list(map(adapter.inputs, windows)))
            self._runs += [(partial(_item_of, outputs, k), adapter) for k in range(len(windows))]
        elif windows:  # all of it can wait for `precompute`
            self._runs += [(partial(self._run_network, adapter, w), adapter) for w in windows]

    def solve(self, eeg: Floats, adapter: Adapter) -> list[Floats]:
        currents: list[Floats] = []
        for piece, age in self._between_runs(eeg, adapter):
            currents += self._currents(piece, adapter, age)
        return currents

    def precompute(self) -> None:
        if self._n_runs < self._n_solved // self.period:
            run, adapter = self._runs.popleft()
            self._n_runs += 1
            self._take(run(), adapter)

    def reset(self) -> None:
        self._recent = None
        self._n_seen = self._n_solved = self._n_runs = 0
        self._runs: deque[tuple[Callable[[], Floats], SpectrumAdapter]] = deque()

    @abstractmethod
    def _take(self, output: Floats, adapter: SpectrumAdapter) -> None:
        """Use the output of the network's newest run, whose inputs `adapter` made."""

    @abstractmethod
    def _currents(self, eeg: Floats, adapter: Adapter, age: int) -> list[Floats]:
        """Return the currents of (times, channels), which begin `age` samples after a run.

        Each sample is taken by itself, so that rounding does not depend on the hop.
        """

    def _between_runs(self, eeg: Floats, adapter: Adapter) -> Iterator[tuple[Floats, int]]:
        """Yield `eeg` in pieces, each with the samples since the run that is then in force."""
        if self._n_seen == self._n_solved:
            self.look_ahead(eeg, adapter, None)
        while len(eeg):
            self.precompute()
            age = self._n_solved % self.period
            piece, eeg = eeg[: self.period - age], eeg[self.period - age :]
            yield piece, age
            self._n_solved += len(piece)

    def _run_network(self, adapter: SpectrumAdapter, window: Floats) -> Floats:
        return self.engine.step(**adapter.inputs(window)).copy()


def _item_of(outputs: Future[list[Floats]], index: int) -> Floats:
    return outputs.result()[index]
