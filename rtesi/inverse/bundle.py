"""Model folders: an ONNX graph and a manifest. See docs/training.md for the format."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtesi.errors import RtesiError, reason
from rtesi.files import replacing
from rtesi.inverse.adapter import AdapterSettings

FORMAT_VERSION = 1
MANIFEST, GRAPH = "manifest.json", "model.onnx"


@dataclass(frozen=True)
class NetworkModel:
    arch: str
    graph: bytes
    adapter: AdapterSettings
    energy_window: float
    """Seconds over which the network's energy map is taken."""
    training: dict[str, Any]
    """How it was made: the command, the seed and the validation scores."""


def save_bundle(model: NetworkModel, folder: Path) -> None:
    manifest = {
        "format_version": FORMAT_VERSION,
        "arch": model.arch,
        "adapter": asdict(model.adapter),
        "energy_window": model.energy_window,
        "sha256": {GRAPH: hashlib.sha256(model.graph).hexdigest()},
        "training": model.training,
    }
    with replacing(folder / MANIFEST) as new_manifest, replacing(folder / GRAPH) as new_graph:
        new_graph.write_bytes(model.graph)
        new_manifest.write_bytes(json.dumps(manifest, indent=2).encode() + b"\n")


def load_bundle(folder: Path) -> NetworkModel:
    try:
        return _read(folder)
    except RtesiError:
        raise
    except FileNotFoundError as error:
        raise damaged(folder, f"it has no {Path(error.filename).name}") from error
    except KeyError as error:
        raise damaged(folder, f"{MANIFEST} has no {error}") from error
    except OSError as error:
        raise damaged(folder, reason(error)) from error
    except (ValueError, TypeError) as error:
        raise damaged(folder, f"{MANIFEST} is not valid ({reason(error)})") from error


def damaged(folder: Path | str, cause: str) -> RtesiError:
    return RtesiError(
        f'The model folder "{folder}" is incomplete or damaged: {cause}. '
        "Copy the whole folder again, or make it anew with `rtesi train`."
    )


def _read(folder: Path) -> NetworkModel:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    if (version := _number(manifest, "format_version", 1, 1e6)) > FORMAT_VERSION:
        raise RtesiError(
            f'The model in "{folder}" has format version {version:g}, and this rtesi reads up '
            f"to {FORMAT_VERSION}. Upgrade rtesi."
        )
    graph = (folder / GRAPH).read_bytes()
    if hashlib.sha256(graph).hexdigest() != manifest["sha256"][GRAPH]:
        raise damaged(folder, f"{GRAPH} does not match its checksum")
    adapter = manifest["adapter"]
    return NetworkModel(
        arch=str(manifest["arch"]),
        graph=graph,
        adapter=AdapterSettings(
            _number(adapter, "lambda2", 1e-6, 1e6), _number(adapter, "patch_width", 0, 0.03)
        ),
        energy_window=_number(manifest, "energy_window", 0.01, 10),
        training=dict(manifest["training"]),
    )


def _number(table: dict[str, Any], key: str, low: float, high: float) -> float:
    if not (isinstance(table[key], int | float) and low <= table[key] <= high):
        raise ValueError(f"{key} must be a number from {low:g} to {high:g}")
    return float(table[key])
