"""The training loop."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import rtesi
from rtesi.errors import RtesiError, suggestion
from rtesi.head.template import source_positions
from rtesi.inverse.bundle import MANIFEST, NetworkModel, save_bundle
from rtesi.training.checkpoint import CHECKPOINT, Progress, Run, restore_checkpoint, save_checkpoint
from rtesi.training.export import check_parity, export_graph
from rtesi.training.losses import run_batch
from rtesi.training.networks import ARCHITECTURES, StreamingNetwork
from rtesi.training.synthesis import ADAPTER, BATCH_SIZE, ENERGY_WINDOW, Batch, synthesize

log = logging.getLogger(__name__)

CHECKPOINT_INTERVAL = 60.0

_LEARNING_RATE, _WARM_UP_STEPS = 3e-3, 50
_TRAINING, _VALIDATION = 0, 1  # separate streams of random numbers
_VALIDATION_BATCHES = 6


@dataclass(frozen=True)
class Budget:
    """How long to train: a number of steps, which repeats exactly, or else of minutes."""

    minutes: float
    steps: int | None = None

    def share_spent(self, progress: Progress) -> float:
        return progress.steps / self.steps if self.steps else progress.seconds / 60 / self.minutes

    def __str__(self) -> str:
        return f"--steps {self.steps}" if self.steps else f"--minutes {self.minutes:g}"


def train(
    arch: str, out: Path, budget: Budget, seed: int, on_step: Callable[[float], None]
) -> NetworkModel:
    """Train into `out`, resuming from its checkpoint. `on_step` gets the share that is done."""
    run = _open_run(arch, out, seed)
    # NumPy's and torch's thread pools would fight over the cores.
    with threadpool_limits(1, "blas"):
        validation = [_batch(_VALIDATION, 0, k) for k in range(_VALIDATION_BATCHES)]
        saved_at = run.progress.seconds
        while (spent := budget.share_spent(run.progress)) < 1:
            _step(run, spent)
            if run.progress.seconds - saved_at >= CHECKPOINT_INTERVAL:
                saved_at = run.progress.seconds
                _save(run, out, validation)
            on_step(budget.share_spent(run.progress))
        scores = _save(run, out, validation)

    graph = export_graph(run.network, len(source_positions()))
    record = {
        "command": f"rtesi train --arch {arch} {budget} --seed {seed}",
        "seed": seed,
        "steps": run.progress.steps,
        "minutes": round(run.progress.seconds / 60, 1),
        "validation": scores,
        "onnx_parity": check_parity(run.network, graph, validation[0]),
        "rtesi": rtesi.__version__,
        "torch": str(torch.__version__),
    }
    model = NetworkModel(arch, graph, ADAPTER, ENERGY_WINDOW, record)
    save_bundle(model, out)
    return model


def _open_run(arch: str, out: Path, seed: int) -> Run:
    if arch not in ARCHITECTURES:
        raise RtesiError(
            f'There is no architecture "{arch}".{suggestion(arch, ARCHITECTURES)} '
            f"Choose from: {', '.join(ARCHITECTURES)}."
        )
    torch.manual_seed(seed)
    network = ARCHITECTURES[arch](len(source_positions()))
    optimizer = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.05)
    run = Run(Progress(arch, seed), network, optimizer, torch.zeros(BATCH_SIZE, network.state_size))
    if (out / CHECKPOINT).exists():
        restore_checkpoint(run, out / CHECKPOINT)
        log.info("Resuming after step %d.", run.progress.steps)
    elif (out / MANIFEST).exists():
        raise RtesiError(
            f'"{out}" holds a model with no checkpoint, which training would overwrite. '
            "Choose another --out folder."
        )
    out.mkdir(parents=True, exist_ok=True)
    return run


def _batch(stream: int, seed: int, index: int) -> Batch:
    return synthesize(np.random.default_rng([stream, seed, index]))


def _step(run: Run, spent: float) -> None:
    started = time.perf_counter()
    warm_up = min(1, (run.progress.steps + 1) / _WARM_UP_STEPS)
    for group in run.optimizer.param_groups:
        group["lr"] = _LEARNING_RATE * warm_up * (1 + math.cos(math.pi * spent)) / 2
    # The state is carried from batch to batch, so the network learns to run without end.
    batch = _batch(_TRAINING, run.progress.seed, run.progress.steps)
    loss, _, run.state = run_batch(run.network, batch, run.state)
    run.optimizer.zero_grad()
    torch.autograd.backward(loss)
    torch.nn.utils.clip_grad_norm_(run.network.parameters(), 1.0, error_if_nonfinite=True)
    run.optimizer.step()
    run.progress.steps += 1
    run.progress.seconds += time.perf_counter() - started


def _save(run: Run, out: Path, validation: list[Batch]) -> dict[str, float]:
    save_checkpoint(run, out / CHECKPOINT)
    scores = _validate(run.network, validation)
    log.info("Step %d: validation loss %.3f, error %.1f mm.", run.progress.steps, *scores.values())
    return scores


@torch.no_grad()
def _validate(network: StreamingNetwork, batches: list[Batch]) -> dict[str, float]:
    state = torch.zeros(BATCH_SIZE, network.state_size)
    losses, errors, _ = zip(*(run_batch(network, batch, state) for batch in batches), strict=True)
    return {
        "loss": round(float(torch.stack(losses).mean()), 4),
        "error_mm": round(1000 * float(torch.cat(errors).mean()), 1),
    }
