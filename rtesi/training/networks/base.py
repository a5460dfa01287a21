"""What the trainer and the exporter need from a network."""

from abc import ABC, abstractmethod

from torch import Tensor, nn


class StreamingNetwork(nn.Module, ABC):
    """A causal network from the adapter's map and its energy to a source pattern."""

    state_size: int

    @abstractmethod
    def forward(
        self, maps: Tensor, energies: Tensor, state: Tensor, times: slice
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run (examples, times, sources).

        Gives the patterns and the log-probability of each source being active, both at `times`
        only, and the state after the last sample.
        """

    @abstractmethod
    def step(self, source_map: Tensor, energy: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Run one sample, (1, sources), to its pattern and the next state. This is exported."""
