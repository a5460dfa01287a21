"""How good a network's answer to a batch is."""

import torch
from torch import Tensor

from rtesi.head.template import source_positions
from rtesi.training.networks import StreamingNetwork
from rtesi.training.synthesis import SCORED, Batch

_PLACE_WEIGHT = 0.5


def run_batch(
    network: StreamingNetwork, batch: Batch, state: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, each example's localization error in metres, and the network's final state."""
    maps, energies = torch.from_numpy(batch.maps), torch.from_numpy(batch.energies)
    currents, activity = torch.from_numpy(batch.currents), torch.from_numpy(batch.activity)
    patterns, log_gate, state = network(maps, energies, state, SCORED)
    loss = cosine_loss(patterns, currents) + _PLACE_WEIGHT * place_loss(log_gate, activity)
    return loss, peak_error(patterns.detach(), currents), state.detach()


def cosine_loss(patterns: Tensor, currents: Tensor) -> Tensor:
    """One minus the cosine to the true currents; each time counts by their power."""
    cosines = (_to_unit(patterns) * _to_unit(currents)).sum(-1)
    return _weighted_mean(1 - cosines, currents.square().sum(-1))


def place_loss(log_gate: Tensor, activity: Tensor) -> Tensor:
    """Cross-entropy to where the activity is. Unlike the cosine, it also guides a far miss.

    Quiet times count too, against the place of the activity to come. Nothing foretells that, so
    the network learns to stay unsure of background alone.
    """
    activity = activity + 1e-3 * activity.mean(1, keepdim=True)
    total = activity.sum(-1)
    entropies = -(log_gate * activity).sum(-1) / total
    return _weighted_mean(entropies, 0.5 + total / total.amax(1, keepdim=True))


def peak_error(patterns: Tensor, currents: Tensor) -> Tensor:
    """From the found peak to the nearest source that has a quarter of the true peak's current."""
    moment = currents.square().sum(-1).argmax(1)
    examples = torch.arange(len(moment))
    found, true = patterns[examples, moment].abs(), currents[examples, moment].abs()
    positions = torch.tensor(source_positions())
    distances = torch.cdist(positions[found.argmax(1)], positions)
    return distances.masked_fill(true < true.amax(1, keepdim=True) / 4, torch.inf).amin(1)


def _to_unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=1e-9)


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over times within each example, then evenly over examples."""
    return ((values * weights).sum(1) / (weights.sum(1) + 1e-30)).mean()
