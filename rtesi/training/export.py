"""From a torch network to an ONNX graph that is known to compute the same."""

import logging
import warnings

import numpy as np
import torch
from torch import Tensor

from rtesi.engines.onnx_runtime import OnnxRuntimeEngine
from rtesi.errors import RtesiError
from rtesi.training.networks import StreamingNetwork
from rtesi.training.synthesis import Batch

_TOLERANCE = 1e-3


class _Step(torch.nn.Module):
    def __init__(self, network: StreamingNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, source_map: Tensor, energy: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.network.step(source_map, energy, state)


def export_graph(network: StreamingNetwork, n_sources: int) -> bytes:
    example = torch.ones(1, n_sources), torch.ones(1, n_sources), torch.ones(1, network.state_size)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # about torch's own internals
        program = torch.onnx.export(
            _Step(network).eval(),
            example,
            input_names=["map", "energy", "state"],
            output_names=["pattern", "next_state"],
            opset_version=18,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        node.ClearField("metadata_props")  # stack traces, with the trainer's private paths
    return bytes(model.SerializeToString())


def check_parity(network: StreamingNetwork, graph: bytes, batch: Batch) -> float:
    """Stream an example through ONNX Runtime; give its largest relative difference from torch."""
    maps, energies = batch.maps[:1], batch.energies[:1]
    with torch.no_grad():
        state = torch.zeros(1, network.state_size)
        expected = network(torch.tensor(maps), torch.tensor(energies), state, slice(None))[0][0]
    engine = OnnxRuntimeEngine(graph)
    got = [engine.step(*sample).copy() for sample in zip(maps[0], energies[0], strict=True)]
    difference = float(np.abs(got - expected.numpy()).max() / expected.abs().max())
    if not difference < _TOLERANCE:
        raise RtesiError(
            f"The exported network differs from the trained one by {difference:.1e}, so it was not "
            "saved. The checkpoint is kept: update torch and onnxruntime, then run this again."
        )
    return difference
