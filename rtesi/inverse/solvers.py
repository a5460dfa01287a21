"""One sample of preprocessed EEG in, one sample of source currents out."""

from typing import Protocol

import numpy as np

from rtesi.arrays import Floats
from rtesi.dsp.preprocess import OUTPUT_SFREQ
from rtesi.dsp.window import SlidingPower
from rtesi.engines import Engine
from rtesi.engines.onnx_runtime import OnnxRuntimeEngine
from rtesi.head.template import source_positions
from rtesi.inverse.adapter import Adapter, AdapterSettings
from rtesi.inverse.bundle import NetworkModel
from rtesi.inverse.normalize import normalize


class Solver(Protocol):
    adapter_settings: AdapterSettings
    backend: str

    def solve(self, eeg: Floats, adapter: Adapter) -> Floats: ...

    def reset(self) -> None: ...


class LinearSolver:
    """The adapter's own map: sLORETA."""

    backend = "numpy"

    def __init__(self, adapter_settings: AdapterSettings) -> None:
        self.adapter_settings = adapter_settings

    def solve(self, eeg: Floats, adapter: Adapter) -> Floats:
        return adapter.apply(eeg)

    def reset(self) -> None:
        """A linear map has no past to forget."""


class NetworkSolver:
    """The adapter's map, normalized, sharpened by a network, and scaled back to currents."""

    def __init__(self, model: NetworkModel) -> None:
        self.adapter_settings = model.adapter
        self._engine: Engine = OnnxRuntimeEngine(model.graph)
        self.backend = self._engine.name
        n_sources = len(source_positions())
        self._energy = SlidingPower(round(model.energy_window * OUTPUT_SFREQ), n_sources)
        # The first run is slow, and shows whether the graph fits this head.
        self._engine.step(np.ones(n_sources), np.ones(n_sources))
        self.reset()

    def solve(self, eeg: Floats, adapter: Adapter) -> Floats:
        source_map = adapter.apply(eeg)
        self._energy.add(source_map)
        source_map, energy, size = normalize(source_map, self._energy.mean())
        return size * self._engine.step(source_map, energy)

    def reset(self) -> None:
        self._energy.reset()
        self._engine.reset()
