"""Deconvolutions of stride 2, arranged so that a CPU trains them several times faster.

torch's own are slow with as few maps as DST-DAE has. The tests show that these equal them.
"""

import torch
from torch import Tensor, nn


class AlongSources(nn.Module):
    """A kernel of 10: (rows, maps, 1, sources) to twice the sources, channels last.

    The even and the odd outputs are each a plain convolution with half of the kernel.
    """

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.halves = nn.Conv2d(n_in, 2 * n_out, (1, 5), padding=(0, 2), bias=False)

    def forward(self, features: Tensor) -> Tensor:
        rows, _, _, length = features.shape
        paired: Tensor = self.halves(features).permute(0, 2, 3, 1)
        return paired.reshape(rows, 1, 2 * length, -1).permute(0, 3, 1, 2)


class AlongTime(nn.Module):
    """A kernel of 6: (1, maps, times, columns) to twice the times, as one matrix product."""

    def __init__(self, n_in: int, n_out: int, n_times: int) -> None:
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(n_in, n_out, 6) / (3 * n_in) ** 0.5)
        lags = torch.arange(2 * n_times)[:, None] + 2 - 2 * torch.arange(n_times)
        self.taps = nn.Buffer((lags == torch.arange(6)[:, None, None]).float(), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        n_in, n_out, _ = self.kernel.shape
        blocks = (self.kernel @ self.taps.flatten(1)).reshape(n_in, n_out, *self.taps.shape[1:])
        matrix = blocks.permute(1, 2, 0, 3).reshape(-1, n_in * features.shape[2])
        return (matrix @ features.flatten(0, 2)).reshape(1, n_out, -1, features.shape[3])
