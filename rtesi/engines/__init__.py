"""Running a network, one step at a time, behind one small interface."""

from typing import Protocol

from rtesi.arrays import Floats


class Engine(Protocol):
    """A network with fixed shapes. It keeps any recurrent state from step to step."""

    shapes: dict[str, tuple[int, ...]]
    """Of every input and output."""
    failure: str | None
    """Why it left the GPU for the CPU, once it has."""

    @property
    def name(self) -> str: ...

    def step(self, **inputs: Floats) -> Floats:
        """The pattern or gate for these inputs. The next step overwrites the array."""

    def reset(self) -> None: ...


def output_name(shapes: dict[str, tuple[int, ...]]) -> str:
    return "gate" if "gate" in shapes else "pattern"
