import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch

from rtesi.daemon.launch import free_addresses
from rtesi.head.caps import protocol_head
from rtesi.training import trainer
from rtesi.training.task import TRAINING, Task

pytestmark = pytest.mark.xdist_group("training")  # one process loads the ONNX exporter

MEAN_GRADIENT = "optimizer/dense.weight/exp_avg"


def torchrun(out, steps):
    (address,) = free_addresses(1)
    loopback = next(name for _, name in socket.if_nameindex() if name.lower().startswith("lo"))
    launcher = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {address.split(':')[-1]}"
    train = f"train --arch bilstm --protocol lstm-single --steps {steps} --out"
    arguments = f"{launcher} -m rtesi {train}".split()
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *arguments, out],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=140,
    )


def test_two_processes_resume_a_run_and_share_their_gradients(tmp_path):
    def saved(name):
        with np.load(tmp_path / "checkpoint.npz") as arrays:
            return arrays[name]

    task = Task("bilstm", 0, protocol_head(90), "lstm-single")
    trainer.train(task, tmp_path, trainer.Budget(1, 1), lambda _: None)
    network, before = task.network(), saved(MEAN_GRADIENT)
    network.load_state_dict({k: torch.tensor(saved(f"weights/{k}")) for k in network.state_dict()})

    result = torchrun(tmp_path, 2)
    assert result.stdout.count("ONNX matches torch") == 1, result.stderr
    assert "Resuming after step 1, on 2 x CPU" in result.stderr
    record = json.loads((tmp_path / "manifest.json").read_text())["training"]
    assert (record["steps"], record["processes"]) == (2, 2)

    shared = (saved(MEAN_GRADIENT) - 0.9 * before).ravel()
    losses = (network.loss(task.batch(TRAINING, index))[0] for index in (2, 3))
    one, other = (torch.autograd.grad(loss, network.dense.weight)[0].ravel() for loss in losses)
    assert np.corrcoef(shared, one + other)[0, 1] > 0.99 > np.corrcoef(shared, one)[0, 1]
