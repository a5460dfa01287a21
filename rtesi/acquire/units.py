"""From what an amplifier sends to volts."""

import logging
import math
import re

import numpy as np

from rtesi.arrays import Samples
from rtesi.errors import RtesiError

log = logging.getLogger(__name__)

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9} | dict.fromkeys(
    ("u", "micro", "\N{GREEK SMALL LETTER MU}"), 1e-6
)
_TESLAS = re.compile(r"(|p|pico|f|femto)t(?:eslas?)?(/c?m)?")
_TESLA_PREFIXES = {"": 1.0, "p": 1e-12, "pico": 1e-12, "f": 1e-15, "femto": 1e-15}
_UNDECLARED = {"", "unknown", "none", "n/a", "na"}
_PLAUSIBLE_VOLTS = (2e-7, 5e-3)
_REMEDY = "Give the unit with --unit: V, mV, uV, nV, or the volts of one count (such as 2.2e-8)."


def declared_volts(unit: str, origin: str) -> float | None:
    """The volts (for MEG, T or T/m) in one unit of a stream's header, if it says."""
    if unit.strip().casefold() in _UNDECLARED:
        return None
    if re.fullmatch(r"0|-[369]", unit.strip()):  # MNE-LSL declares a power of ten
        return 10.0 ** int(unit)
    if meg := _TESLAS.fullmatch(unit.strip().casefold()):
        return _TESLA_PREFIXES[meg[1]] * (100 if meg[2] == "/cm" else 1)
    if (volts := _named_volts(unit)) is None:
        raise RtesiError(f'{origin} gives its unit as "{unit}", which is no voltage. {_REMEDY}')
    return volts


def typed_volts(unit: str) -> float:
    """The volts (for MEG, T or T/m) in one unit of --unit."""
    try:
        volts = _named_volts(unit) or float(unit)
    except ValueError:
        volts = math.nan
    if not 0 < volts < math.inf:
        raise RtesiError(f'"{unit}" is not a unit of voltage. {_REMEDY}')
    return volts


def guess_volts(values: Samples) -> float | None:
    """Volts or microvolts, which differ too much to confuse. None while there is no signal."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return None
    name, volts = ("volts", 1.0) if sizes.max() < 0.5 else ("microvolts", 1e-6)
    log.warning("The stream declares no unit; its size suggests %s. If not, give --unit.", name)
    return volts


def check_size(eeg: Samples, remedy: str) -> None:
    """Warn of a signal that cannot be scalp EEG in volts."""
    if not len(eeg):  # MEG alone
        return
    usable = eeg[:, np.isfinite(eeg).all(axis=0)]
    size = float(np.median(usable.std(axis=1))) if usable.size else 0.0
    if not _PLAUSIBLE_VOLTS[0] < size < _PLAUSIBLE_VOLTS[1]:
        log.warning("The signal varies by %.2g uV, and EEG by about 20. %s", 1e6 * size, remedy)


def _named_volts(unit: str) -> float | None:
    match = re.fullmatch(r"(\w*?)[ -]?v(olts?)?", unit.strip().casefold())
    return _PREFIXES.get(match[1]) if match else None
