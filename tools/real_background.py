"""Print the table of docs/accuracy.md: a model against sLORETA on the real-background protocol.

    python tools/real_background.py S001R01.edf S002R01.edf S003R01.edf

The recordings are PhysioNet's eyes-open runs: mne.datasets.eegbci.load_data([1, 2, 3], 1).
"""

import argparse
from pathlib import Path

import numpy as np

from rtesi.evaluation.real_background import Background, score_models
from rtesi.head.sites import CAP_19, CAP_32
from rtesi.inverse.adapter import AdapterSettings
from rtesi.inverse.models import Model, open_solver

CAPS = {"64": None, "32": CAP_32, "19": CAP_19}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--model", default="default")
    parser.add_argument("--cases", type=int, default=100, help="for each recording and cell")
    arguments = parser.parse_args()
    models: dict[str, Model] = {
        arguments.model: arguments.model,
        "its adapter alone": open_solver(arguments.model).adapter_settings,
        "sLORETA, lambda2 = 1/9": "sloreta",
        "sLORETA, lambda2 = 1": AdapterSettings(1),
        "sLORETA, lambda2 = 10": AdapterSettings(10),
    }
    for snr_db in (0, -10):
        cells = []
        for cap in CAPS.values():
            people = [
                score_models(Background.read(path, cap), models, snr_db, arguments.cases, seed)
                for seed, path in enumerate(arguments.recordings)
            ]
            cells.append({name: np.vstack([p[name] for p in people]) * 1000 for name in models})
        print(f"\n| {snr_db} dB |", *(f"{size} channels |" for size in CAPS), "dispersion |")
        print("|---" * (len(CAPS) + 2) + "|")
        for name in models:
            errors = [cell[name][:, 0] for cell in cells]
            means = (f"{e.mean():.1f} ± {e.std(ddof=1) / np.sqrt(len(e)):.1f} |" for e in errors)
            print(f"| {name} |", *means, f"{cells[0][name][:, 1].mean():.0f} |")


if __name__ == "__main__":
    main()
