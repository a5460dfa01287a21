"""How much later a rhythm shows in the currents than at the scalp, before any computing time."""

import numpy as np

from rtesi.arrays import Floats
from rtesi.dsp.preprocess import OUTPUT_SFREQ, Preprocessor
from rtesi.head.head import Head
from rtesi.inverse.adapter import Adapter
from rtesi.inverse.solvers import Solver

FREQUENCY = 10.0

_LEAD_IN, _DURATION = 0.5, 0.6
_MOMENT, _IMPULSE = 1e-8, 0.05


def signal_delay(
    solver: Solver, adapter: Adapter, head: Head, sfreq: float, hop: float
) -> dict[str, float]:
    """Seconds by which the envelope and the phase lag, for an impulse at a well-seen source.

    The impulse rides on a steady current there. From silence, a network's settling would pass for
    a delay, or hide one.
    """
    # It lasts one output sample, or what leaks through the stop band would alias into the result.
    start, width = round(_LEAD_IN * sfreq), round(sfreq / OUTPUT_SFREQ)
    impulse = np.zeros((1, round((_LEAD_IN + _DURATION) * sfreq)))
    impulse[0, start : start + width] = _IMPULSE
    (course,) = Preprocessor(sfreq, 1).process(impulse)
    times = np.arange(1, len(course) + 1) / OUTPUT_SFREQ - (start + (width + 1) / 2) / sfreq

    source = np.linalg.norm(adapter.fields, axis=0).argmax()
    field, length = _MOMENT * head.lead_field[:, source], max(1, round(hop * OUTPUT_SFREQ))
    steady, disturbed = (
        _currents(solver, adapter, np.outer(1 + size * course, field), length) for size in (0, 1)
    )
    # Along the steady pattern, wherever the model puts that.
    response = np.array([(new - old) @ old for old, new in zip(steady, disturbed, strict=True)])
    taper = np.cos(np.pi / 2 * np.clip((times - 0.1) / (_DURATION - 0.1), 0, 1)) ** 2

    terms = taper * response * np.exp(-2j * np.pi * FREQUENCY * times)
    if not (total := terms.sum()):  # a network may give nothing
        return {"frequency": FREQUENCY, "envelope": np.nan, "phase": np.nan}
    envelope, phase = (terms @ times / total).real, -np.angle(total) / (2 * np.pi * FREQUENCY)
    return {"frequency": FREQUENCY, "envelope": float(envelope), "phase": float(phase)}


def _currents(solver: Solver, adapter: Adapter, eeg: Floats, hop_length: int) -> list[Floats]:
    solver.reset()
    hops = np.split(eeg, range(hop_length, len(eeg), hop_length))
    return [now / _MOMENT for rows in hops for now in solver.solve(rows, adapter)[-len(rows) :]]
