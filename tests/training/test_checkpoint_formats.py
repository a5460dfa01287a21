"""Stored checkpoints must resume in every later release. Never change a file in fixtures."""

import json
import shutil

import numpy as np
import pytest

from rtesi import RtesiError
from rtesi.training import trainer
from rtesi.training.task import Task
from tests.support import FIXTURES

pytestmark = pytest.mark.xdist_group("training")  # one process loads the ONNX exporter


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_checkpoint(tmp_path, version):
    path = shutil.copy(FIXTURES / f"checkpoint-{version}.npz", tmp_path / "checkpoint.npz")
    with np.load(path) as arrays:
        steps = json.loads(str(arrays["header"]))["steps"]
    model = trainer.train(
        Task("pursuit", 0), tmp_path, trainer.Budget(60, steps + 1), lambda _: None
    )
    assert model.training["steps"] == steps + 1 > 2


def test_a_checkpoint_that_was_altered_is_refused(tmp_path):
    with np.load(FIXTURES / "checkpoint-3.npz") as arrays:
        altered = dict(arrays) | {"weights/nudge": 2 * arrays["weights/nudge"]}
    np.savez(tmp_path / "checkpoint.npz", **altered)
    with pytest.raises(RtesiError, match="does not match its checksum"):
        trainer.train(Task("pursuit", 0), tmp_path, trainer.Budget(1, 3), lambda _: None)
