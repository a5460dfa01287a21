"""Stands for tensorrt. It computes through ONNX Runtime, in the fake device's memory."""

import weakref
from enum import IntEnum

import numpy as np
import onnx

from tests.gpu import fake_cuda
from tests.gpu.graphs import rounding_session, unsupported

_STRONGLY_TYPED_BITS = {"10": 1, "11": 0}
_LOOPS = {"LSTM", "GRU", "RNN", "Loop", "If"}


def _device():
    return fake_cuda._device


def __getattr__(name):
    if name == "__version__":
        return _device().version
    if name == "NetworkDefinitionCreationFlag":
        return IntEnum(name, {"STRONGLY_TYPED": _STRONGLY_TYPED_BITS[_device().version[:2]]})
    raise AttributeError(name)


class BuilderFlag(IntEnum):
    TF32 = 6


class ILogger:
    class Severity(IntEnum):
        ERROR = 1
        WARNING = 2

    def log(self, severity, msg):
        raise NotImplementedError


class _Dependant:
    """What made it must outlive it, and it does not keep that alive."""

    def __init__(self, parent):
        self._parent, self._misuses = weakref.ref(parent), _device().misuses
        self._logger = getattr(parent, "_logger", self._parent)

    def __del__(self):
        if self._parent() is None:
            self._misuses.append(f"a {type(self).__name__} outlived what made it")

    def _fails(self, name, cause="as the test asked"):
        if fails := _device().fails(name):
            self._error(f"{name}: {cause}")
        return fails

    def _error(self, message):
        self._logger().log(ILogger.Severity.ERROR, message)
        self._logger().log(ILogger.Severity.WARNING, "a warning is no cause")


class _Root(_Dependant):
    def __init__(self, logger):
        _device().require(isinstance(logger, ILogger), "give a logger")
        super().__init__(logger)
        if self._fails(type(self).__name__):
            raise TypeError("pybind11::init(): factory function returned nullptr")


class INetworkDefinition:
    _graph = None


class IBuilderConfig:
    _uses_tf32 = True

    def clear_flag(self, flag):
        self._uses_tf32 &= flag is not BuilderFlag.TF32


class Builder(_Root):
    def create_network(self, flags):
        bit = _STRONGLY_TYPED_BITS[_device().version[:2]]
        _device().require(flags == 1 << bit, "the network must be strongly typed, and no more")
        return None if self._fails("create_network") else INetworkDefinition()

    def create_builder_config(self):
        return None if self._fails("create_builder_config") else IBuilderConfig()

    def build_serialized_network(self, network, config):
        _device().require(network._graph is not None, "parse, then build")
        _device().require(not config._uses_tf32, "TF32 keeps only 10 bits")
        if self._fails("build_serialized_network"):
            return None
        return memoryview(_stamp() + network._graph)


class ParserError:
    def desc(self):
        return self._text


class OnnxParser(_Root):
    num_errors = 0

    def __init__(self, network, logger):
        super().__init__(logger)
        self._network = network

    def parse(self, model):
        asked = ["as the test asked"] * _device().fails("parse")
        self._errors = unsupported(onnx.load_from_string(model)) + asked
        self.num_errors = len(self._errors)
        self._network._graph = None if self._errors else model
        return not self._errors

    def get_error(self, index):
        error = ParserError()
        error._text = self._errors[index]
        return error


class Runtime(_Root):
    def deserialize_cuda_engine(self, serialized_engine):
        if not serialized_engine.startswith(_stamp()):
            return self._error("the plan is for another version or GPU")
        if self._fails("deserialize_cuda_engine"):
            return None
        engine = ICudaEngine(self)
        engine._load(onnx.load_from_string(serialized_engine.removeprefix(_stamp())))
        return engine


class ICudaEngine(_Dependant):
    num_io_tensors = 0

    def _load(self, model):
        self._has_loop = any(node.op_type in _LOOPS for node in model.graph.node)
        self._session = rounding_session(model)
        self._inputs, self._outputs = (
            {port.name: tuple(port.shape) for port in ports}
            for ports in (self._session.get_inputs(), self._session.get_outputs())
        )
        self._shapes = self._inputs | self._outputs
        self.num_io_tensors = len(self._shapes)

    def get_tensor_name(self, index):
        return sorted(self._shapes)[index]

    def get_tensor_shape(self, name):
        return list(self._shapes[name])

    def create_execution_context(self):
        if self._fails("create_execution_context"):
            return None
        context = IExecutionContext(self)
        context._addresses, context._has_run = {}, False
        return context


class IExecutionContext(_Dependant):
    def set_tensor_address(self, name, memory):
        if self._fails("set_tensor_address") or name not in self._parent()._shapes or memory % 256:
            return False
        self._addresses[name] = memory
        return True

    def execute_async_v3(self, stream_handle):
        device, engine, context = _device(), self._parent(), weakref.ref(self)
        device.require(type(stream_handle) is int, "a stream's handle is an int")
        if self._fails("execute_async_v3") or self._addresses.keys() != engine._shapes.keys():
            return False
        if device.last_error:
            self._error("an earlier CUDA error was never cleared")
            return False
        stream = device.streams.get(stream_handle)
        if stream and stream._captured is not None:
            device.require(self._has_run, "run once before a capture")
            if engine._has_loop:
                stream._is_invalid = True
                return False
        addresses = dict(self._addresses)  # as they are now, for good
        device.enqueue(stream_handle, lambda: context()._run(addresses))
        return True

    def _run(self, addresses):
        device, engine = _device(), self._parent()
        tensors = {
            name: device.region(device.memory, addresses[name], 4 * int(np.prod(shape)))
            .view(np.float32)
            .reshape(shape)
            for name, shape in engine._shapes.items()
        }
        results = engine._session.run(None, {name: tensors[name] for name in engine._inputs})
        for name, values in zip(engine._outputs, results, strict=True):
            tensors[name][:] = device.distortion * values
        self._has_run = True
        device.steps_to_live -= 1


def _stamp():
    return f"{_device().version} {_device().properties}\n".encode()
