"""The architectures that `rtesi train --arch` knows."""

from collections.abc import Callable

from rtesi.training.networks.base import StreamingNetwork
from rtesi.training.networks.lstm import Lstm

__all__ = ["ARCHITECTURES", "StreamingNetwork"]

ARCHITECTURES: dict[str, Callable[[int], StreamingNetwork]] = {"lstm": Lstm}
