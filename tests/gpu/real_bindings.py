"""Fails unless the fake has the names, arguments and enums of the real TensorRT bindings."""

import inspect
import re
import sys
from enum import Enum

import tensorrt_bindings as real

from rtesi.engines.gpu.device import Gpu, GpuError
from tests.gpu import fake_cuda, fake_tensorrt


def signatures(function):
    """Each overload's arguments, as (names, how many have no default), from pybind11's text."""
    for text in re.findall(r"^(?:\d+\. )?\w+\((self.*)\) -> ", function.__doc__, re.M):
        arguments = re.split(r", (?=\w+: )", text)
        yield [a.partition(":")[0] for a in arguments], sum(" = " not in a for a in arguments)


def compare(fake, true):
    if issubclass(fake, Enum):
        assert all(int(getattr(true, member.name)) == member for member in fake), fake
        return len(fake)
    count = 0
    names = [name for name in vars(fake) if name[0] != "_"]
    for name in names + ["__init__"] * issubclass(fake, fake_tensorrt._Root):
        ours, theirs = getattr(fake, name), getattr(true, name)
        if inspect.isclass(ours):
            count += compare(ours, theirs)
        elif inspect.isfunction(ours):
            given = list(inspect.signature(ours).parameters)
            assert any(
                known[: len(given)] == given and needed <= len(given)
                for known, needed in signatures(theirs)
            ), (fake, name)
        count += 1
    return count


fake_cuda._device.version = real.__version__
public = [
    name
    for name, value in vars(fake_tensorrt).items()
    if name[0] != "_" and getattr(value, "__module__", "") == fake_tensorrt.__name__
]
names = [*public, "NetworkDefinitionCreationFlag"]
print("compared", sum(compare(getattr(fake_tensorrt, n), getattr(real, n)) for n in names))

# With no library behind them, the real constructors fail as they do with no driver.
sys.modules |= {"tensorrt": real, "cuda.bindings.runtime": fake_cuda}
for kind in ("Builder", "Runtime"):
    try:
        Gpu().make(kind)
    except GpuError as error:
        print(error)
