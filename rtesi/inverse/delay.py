"""How much later a rhythm shows in the currents than at the scalp, before any computing time."""

import numpy as np

from rtesi.dsp.preprocess import OUTPUT_SFREQ, Preprocessor
from rtesi.head.head import Head
from rtesi.inverse.adapter import Adapter
from rtesi.inverse.solvers import Solver

FREQUENCY = 10.0

_DURATION = 1.5  # until the high-pass has stopped ringing
_MOMENT = 1e-8


def signal_delay(
    solver: Solver, adapter: Adapter, head: Head, sfreq: float, hop: float
) -> dict[str, float]:
    """Seconds by which the envelope and the phase lag, for an impulse at a well-seen source."""
    impulse = np.zeros((1, round(_DURATION * sfreq)))
    impulse[0, 1] = _MOMENT  # the first sample counts as the electrode's offset
    (course,) = Preprocessor(sfreq, 1).process(impulse)
    times = np.arange(1, len(course) + 1) / OUTPUT_SFREQ - 2 / sfreq

    source = np.linalg.norm(adapter.fields, axis=0).argmax()
    eeg, length = np.outer(course, head.lead_field[:, source]), max(1, round(hop * OUTPUT_SFREQ))
    # A network may move the peak, so the response is the share of the field that all explain.
    overlaps = adapter.fields[:, source] @ adapter.fields
    hops = np.split(eeg, range(length, len(eeg), length))
    currents = (now for rows in hops for now in solver.solve(rows, adapter)[-len(rows) :])
    if adapter.in_volume:  # lengths have no sign
        response = np.sign(course) * [np.abs(now).sum() for now in currents]
    else:
        response = np.array([overlaps @ now for now in currents])

    terms = response * np.exp(-2j * np.pi * FREQUENCY * times)
    total = terms.sum() or np.nan  # a network may give nothing
    with np.errstate(invalid="ignore"):
        envelope = (terms @ times / total).real
    phase = -np.angle(total**2) / (4 * np.pi * FREQUENCY)  # squared, as polarity is no delay
    return {"frequency": FREQUENCY, "envelope": float(envelope), "phase": float(phase)}
