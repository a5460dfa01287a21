"""Running a network, one sample at a time, behind one small interface."""

from typing import Protocol

from rtesi.arrays import Floats


class Engine(Protocol):
    """A streaming network. It keeps its own recurrent state from step to step."""

    name: str

    def step(self, source_map: Floats, energy: Floats) -> Floats:
        """The source pattern for one sample. The next step overwrites the array."""

    def reset(self) -> None: ...
