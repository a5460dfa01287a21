"""Left against right fist, in PhysioNet's EEG Motor Movement/Imagery recordings.

python examples/left_right_hand.py FOLDER

FOLDER has S001's runs 1, 3, 7 and 11, which mne.datasets.eegbci.load_data downloads. The same
settings serve live: rtesi run --config examples/left_right_hand.toml
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

folder, settings = Path(sys.argv[1]), Path(__file__).with_suffix(".toml")
trials: dict[str, list[float]] = {"T1": [], "T2": []}  # the cues for left and right
for run in "S001R03.edf", "S001R07.edf", "S001R11.edf":
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "features.npz")
        flags = ["--config", settings, "--calibration", folder / "S001R01.edf", "--out", out]
        subprocess.run(
            [sys.executable, "-m", "rtesi", "localize", folder / run, *flags], check=True
        )
        with np.load(out) as result:
            times, hand = result["times"], result["feature.right hand"]
    for cue in mne.read_annotations(folder / run):
        if cue["description"] in trials:
            during = (times > cue["onset"] + 0.5) & (times < cue["onset"] + 3.5)
            trials[cue["description"]].append(hand[during].mean())

left, right = trials.values()
print(
    f"{len(left)} left and {len(right)} right trials: AUC {np.less.outer(left, right).mean():.2f}"
)
