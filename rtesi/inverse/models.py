"""From what a user calls a model to a solver."""

import os
from pathlib import Path
from typing import TypeAlias

from rtesi.errors import RtesiError, reason, suggestion
from rtesi.inverse.adapter import AdapterSettings
from rtesi.inverse.bundle import GRAPH, damaged, load_bundle
from rtesi.inverse.solvers import LinearSolver, NetworkSolver, Solver

Model: TypeAlias = str | os.PathLike[str] | AdapterSettings

_MODELS = Path(__file__).parents[1] / "data" / "models"
_NAMED: dict[str, Path | AdapterSettings] = {
    "default": _MODELS / "lstm",
    "lstm": _MODELS / "lstm",
    "sloreta": AdapterSettings(lambda2=1 / 9),
}


def open_solver(model: Model) -> Solver:
    if isinstance(model, str) and model.lower() in _NAMED:
        if Path(model, GRAPH).exists():
            raise RtesiError(
                f'"{model}" is both a bundled model and a folder here. Write "./{model}" for the '
                "folder, or rename it to use the bundled model."
            )
        model = _NAMED[model.lower()]
    if isinstance(model, AdapterSettings):
        return LinearSolver(model)
    if not Path(model).is_dir():
        raise RtesiError(
            f'There is no model or model folder "{model}".{suggestion(str(model), _NAMED)} '
            f"Choose one of {', '.join(_NAMED)}, or a folder made by `rtesi train`."
        )
    network = load_bundle(Path(model))
    try:
        return NetworkSolver(network)
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise damaged(Path(model), f"{GRAPH} does not run ({reason(error)})") from error
