"""A person's own head, as MNE and FreeSurfer files: the template's cortex inside a sphere."""

from pathlib import Path

import mne
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from rtesi.head import template
from rtesi.head.sites import CAP_32

# Unlike the identity, this shows any mix-up of head and MRI coordinates.
HEAD_TO_MRI = np.eye(4)
HEAD_TO_MRI[:3, :3] = Rotation.from_euler("x", 10, degrees=True).as_matrix()
HEAD_TO_MRI[:3, 3] = 0, -0.018, -0.025
CENTRE = np.array([0.0005, 0.005, 0.04])


class Subject:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.annot = self.folder / "sub" / "label" / "lh.aparc.annot"
        self.annot.parent.mkdir(parents=True)
        (self.folder / "sub" / "surf").mkdir()
        vertices, triangles = map(template.template_array, ("vertices", "triangles"))
        regions = template.source_regions()[template.template_array("owners")]
        for part, side in enumerate(("lh", "rh")):
            points = slice(10_242 * part, 10_242 * (part + 1))
            faces = np.array_split(triangles, 2)[part] - points.start
            for surface in ("white", "sphere"):
                path = self.folder / "sub" / "surf" / f"{side}.{surface}"
                nibabel.freesurfer.write_geometry(path, 1000 * vertices[points], faces)
            names = ["unknown", *(name[:-3] for name in template.region_names())]
            colours = np.c_[np.arange(1, len(names) + 1), np.zeros((len(names), 3), int)]
            path = self.annot.with_name(f"{side}.aparc.annot")
            nibabel.freesurfer.write_annot(path, regions[points] + 1, colours, names)

    def forward(self, kind, sensors="eeg", spacing=None):
        """The file of a "surface" or "volume" forward solution."""
        path = self.folder / f"{kind}-{sensors}-{spacing}-fwd.fif"
        if not path.exists():
            with mne.use_log_level("error"):
                sphere = mne.make_sphere_model(CENTRE, 0.105)
                trans = mne.Transform("head", "mri", HEAD_TO_MRI)
                src = self._surface(spacing or 6) if kind == "surface" else _volume(spacing or 18)
                mne.make_forward_solution(make_info(sensors), trans, src, sphere).save(path)
        return path

    def _surface(self, spacing):
        return mne.setup_source_space("sub", spacing, subjects_dir=self.folder, add_dist=False)


def _volume(spacing):
    centre = mne.transforms.apply_trans(HEAD_TO_MRI, CENTRE)
    return mne.setup_volume_source_space(pos=spacing, sphere=(*centre, 0.08), exclude=10)


def make_info(sensors, sfreq=250):
    """With "eeg", "meg" or "both"; of the MEG helmet's sensors, every fourth."""
    eeg = mne.create_info(CAP_32, sfreq, "eeg").set_montage("fsaverage_1005")
    if sensors == "eeg":
        return eeg
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    helmet = mne.pick_info(helmet, range(0, 306, 4))
    names, kinds = helmet.ch_names, helmet.get_channel_types()
    if sensors == "both":
        names, kinds = names + CAP_32, kinds + ["eeg"] * 32
    info = mne.create_info(names, sfreq, kinds).set_montage("fsaverage_1005")
    for channel, model in zip(info["chs"], helmet["chs"], strict=False):
        channel.update(loc=model["loc"], coil_type=model["coil_type"])
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0, 0.05))
    return info


def read_forward(path):
    return mne.read_forward_solution(path, verbose="error")


def rhythm_at(path, source, seconds=2, sfreq=250):
    """The channel names, a 10 Hz signal from one source, and its place in MRI coordinates."""
    fwd = read_forward(path)
    if fwd["src"].kind == "surface":
        fixed = mne.convert_forward_solution(fwd, force_fixed=True, verbose="error")
        field = fixed["sol"]["data"][:, source]
    else:
        field = fwd["sol"]["data"][:, 3 * source : 3 * source + 3] @ [0.6, -0.64, 0.48]
    wave = 5e-8 * np.sin(2 * np.pi * 10 * np.arange(seconds * sfreq) / sfreq)
    place = mne.transforms.apply_trans(HEAD_TO_MRI, fwd["source_rr"][source])
    return fwd.ch_names, np.outer(field, wave), place
