"""A causal LSTM that decides where the adapter's blurred map holds real sources."""

import torch
from torch import Tensor, nn

from rtesi.training.networks.base import StreamingNetwork

_MAP_FEATURES, _ENERGY_FEATURES, _HIDDEN, _LAYERS = 32, 128, 160, 2


class Lstm(StreamingNetwork):
    """Its output gates the map rather than replacing it, so each source keeps its waveform."""

    state_size = 2 * _LAYERS * _HIDDEN

    def __init__(self, n_sources: int) -> None:
        super().__init__()
        self.read_map = nn.Linear(n_sources, _MAP_FEATURES, bias=False)
        self.read_energy = nn.Linear(n_sources, _ENERGY_FEATURES)
        self.norm = nn.LayerNorm(_ENERGY_FEATURES)
        self.lstm = nn.LSTM(_MAP_FEATURES + _ENERGY_FEATURES, _HIDDEN, _LAYERS, batch_first=True)
        self.prior = nn.Linear(_HIDDEN, n_sources)
        self.sharpness = nn.Linear(_HIDDEN, 1)

    def forward(
        self, maps: Tensor, energies: Tensor, state: Tensor, times: slice
    ) -> tuple[Tensor, Tensor, Tensor]:
        features, contrast = self._encode(maps, energies)
        layers = state.reshape(-1, 2, _LAYERS, _HIDDEN).permute(1, 2, 0, 3).contiguous()
        outputs, last = self.lstm(features, tuple(layers))
        log_gate = self._logits(outputs[:, times], contrast[:, times]).log_softmax(-1)
        state = torch.stack(last).permute(2, 0, 1, 3).flatten(1)
        return log_gate.exp() * maps[:, times], log_gate, state

    def step(self, source_map: Tensor, energy: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        # Spelled out, because a GPU cannot replay ONNX's looping LSTM operator as a fixed graph.
        output, contrast = self._encode(source_map, energy)
        parts = list(torch.split(state, _HIDDEN, dim=1))
        for layer in range(_LAYERS):
            w_in, w_back, b_in, b_back = (
                self.lstm.get_parameter(f"{name}_l{layer}")
                for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
            )
            gates = nn.functional.linear(output, w_in, b_in)
            gates = gates + nn.functional.linear(parts[layer], w_back, b_back)
            enter, keep, new, leave = torch.split(gates, _HIDDEN, dim=1)
            cell = keep.sigmoid() * parts[_LAYERS + layer] + enter.sigmoid() * new.tanh()
            output = leave.sigmoid() * cell.tanh()
            parts[layer], parts[_LAYERS + layer] = output, cell
        return self._logits(output, contrast).softmax(-1) * source_map, torch.cat(parts, dim=1)

    def _encode(self, maps: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        contrast = energies / (energies.amax(-1, keepdim=True) + 1e-6)
        # Squaring plays down the broad skirt that every peak has.
        peaks = self.norm(self.read_energy(contrast * contrast))
        return torch.cat([self.read_map(maps) / 8, peaks], dim=-1), contrast

    def _logits(self, outputs: Tensor, contrast: Tensor) -> Tensor:
        # The map's own peak is a good first guess; the LSTM says how far to trust and move it.
        logits: Tensor = 3 * self.prior(outputs) + 10 * (1 + self.sharpness(outputs)) * contrast
        return logits
