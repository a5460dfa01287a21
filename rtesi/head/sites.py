"""The standard electrode sites, and the many ways in which their names are written."""

import re
from functools import lru_cache

import numpy as np

from rtesi.arrays import Floats
from rtesi.head.template import template_array

Positions = dict[str, Floats]
"""Electrode positions by canonical name."""

_DECORATION = re.compile(r"^EEG[ _:.-]*(?=.)|[ _:-]+(REF|LE|AR|AVG|CAR)$")
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}

CAP_8 = "Fp1 Fp2 C3 C4 P7 P8 O1 O2".split()
CAP_16 = CAP_8 + "F7 F8 F3 F4 T7 T8 P3 P4".split()
CAP_19 = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
CAP_32 = CAP_19 + "AF3 AF4 FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 PO3 PO4 Oz".split()
CAP_64 = (
    CAP_32
    + (
        "Fpz AF7 AFz AF8 F5 F1 F2 F6 FT7 FC3 FCz FC4 FT8 C5 C1 C2 C6 TP7 CP3 CPz CP4 TP8 "
        "P9 P5 P1 P2 P6 P10 PO7 POz PO8 Iz"
    ).split()
)


@lru_cache(4096)
def canonical(label: str) -> str:
    """Normalize a channel label for matching: "EEG t3-Ref" and "T7.." both give "T7"."""
    name = _DECORATION.sub("", " ".join(label.upper().split()).strip(". \0"))
    return _OLD_NAMES.get(name, name)


def standard_sites() -> Positions:
    """Return the positions of the 10-05 sites, ears and mastoids on the template's scalp."""
    names = map(canonical, template_array("site_names").tolist())
    return dict(zip(names, template_array("site_positions"), strict=True))


def spread_cap(count: int) -> list[str]:
    """Choose `count` evenly spread 10-05 sites: the 10-20 system, then each widest gap filled."""
    sites = standard_sites()
    names = [str(name) for name in template_array("site_names")][:-4]  # no ears or mastoids
    points = np.array([sites[canonical(name)] for name in names])
    chosen = [names.index(name) for name in CAP_19]
    while len(chosen) < count:
        gaps = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
        chosen.append(int(gaps.round(6).argmax()))
    return [names[index] for index in chosen]
