"""The fake GPU is as strict as the real one, and has the real bindings' interface."""

import inspect
import os
import subprocess
import sys
from enum import Enum
from pathlib import Path

import numpy as np
import onnx.parser
import pytest

from rtesi.engines.gpu.build import build_plan
from rtesi.engines.gpu.device import Gpu
from rtesi.engines.precision import typed_graph
from tests.gpu import fake_cuda
from tests.gpu.graphs import rounding_session, unsupported
from tests.support import ROOT


def tiny(body):
    return onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 18]>
        g (float[1, 1] window) => (float[1, 1] pattern) <float[1, 1] w = {{3.0}}> {{ {body} }}
    """)


TRIPLE = tiny("pattern = MatMul(window, w)").SerializeToString()


def test_its_cuda_has_the_real_names_arguments_and_enums():
    real = pytest.importorskip("cuda.bindings.runtime")
    public = {name: value for name, value in vars(fake_cuda).items() if name.startswith("cuda")}
    assert len(public) > 20
    for name, fake in public.items():
        true = getattr(real, name)
        if inspect.isfunction(fake):
            assert list(inspect.signature(fake).parameters) == list(
                inspect.signature(true).parameters
            )
        elif isinstance(fake, int):
            assert fake == true
        elif issubclass(fake, Enum):
            assert all(int(getattr(true, member.name)) == member for member in fake)
        else:
            assert all(hasattr(true, key) for key in vars(fake) if key[0] != "_")


@pytest.mark.parametrize("major", ["10", "11"])
def test_its_tensorrt_has_the_real_names_arguments_and_enums(major):
    if "RTESI_TEST_BINDINGS" not in os.environ:
        pytest.skip("needs TensorRT's bindings: set RTESI_TEST_BINDINGS (see docs/development.md)")
    folder = str(Path(os.environ["RTESI_TEST_BINDINGS"], major).absolute())
    paths = {"PYTHONPATH": folder, "LD_LIBRARY_PATH": folder}
    command = [sys.executable, "-m", "tests.gpu.real_bindings"]
    compared, *errors = subprocess.check_output(
        command, cwd=ROOT, env=os.environ | paths, text=True
    ).splitlines()
    assert int(compared.removeprefix("compared ")) > 20
    assert errors == [
        f"TensorRT could not make its {kind} (it gave no reason)."
        for kind in ("Builder", "Runtime")
    ]


def test_it_defers_work_freezes_a_graphs_addresses_and_wants_them_aligned(gpu):
    driver = Gpu()
    runtime = driver.make("Runtime")
    engine = runtime.deserialize_cuda_engine(build_plan(driver, TRIPLE))
    context, stream = engine.create_execution_context(), driver.call("cudaStreamCreateWithFlags", 1)
    base = driver.call("cudaMalloc", 768)
    window, first, second = gpu.memory[base].view(np.float32).reshape(3, -1)[:, :1]
    assert context.set_tensor_address("window", base)
    assert not context.execute_async_v3(int(stream))
    assert not context.set_tensor_address("pattern", base + 4)
    assert context.set_tensor_address("pattern", base + 256)

    assert context.execute_async_v3(int(stream))
    window[:] = 2
    assert np.isnan(first)
    driver.call("cudaStreamSynchronize", stream)
    assert first == 6

    driver.call("cudaStreamBeginCapture", stream, fake_cuda.cudaStreamCaptureMode(1))
    context.execute_async_v3(int(stream))
    graph = driver.call("cudaStreamEndCapture", stream)
    launchable = driver.call("cudaGraphInstantiate", graph, 0)
    context.set_tensor_address("pattern", base + 512)
    window[:] = 5
    driver.call("cudaGraphLaunch", launchable, stream)
    with pytest.raises(AssertionError, match="synchronize, then free"):
        driver.call("cudaFree", base)
    driver.call("cudaStreamSynchronize", stream)
    assert first == 15
    assert np.isnan(second)

    gpu.misuses.clear()
    with pytest.raises(AssertionError):
        gpu.assert_released()
    del context, engine, runtime
    for handles in (gpu.memory, gpu.streams, gpu.graphs, gpu.launchables):
        handles.clear()


def test_it_refuses_an_operator_that_tensorrt_lacks():
    assert unsupported(tiny("d = Det(window) pattern = Mul(w, d)")) == ["no such Det"]


def test_it_rounds_and_overflows_in_half_precision():
    session = rounding_session(onnx.load_from_string(typed_graph(TRIPLE, "fp16")))
    results = [session.run(None, {"window": np.float32([[x]])})[0] for x in (1.0004, 3e4)]
    assert np.ravel(results).tolist() == [3, np.inf]
