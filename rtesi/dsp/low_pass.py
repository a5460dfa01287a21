"""The anti-aliasing filter and mains notches: one analog response, copied at any sampling rate."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from scipy.linalg import solve_toeplitz

from rtesi.arrays import Floats

PASS_EDGE = 40.0

_STOP_EDGE = 60.0  # at an output rate of 100 Hz, anything above would fold back into the band
_MAINS = (50, 60)
_NOTCH_QUALITY = 5
_DURATION = 0.25


def low_pass_taps(sfreq: float, n_phases: int) -> Floats:
    """(phases, taps), oldest sample first. Row k reads k / n_phases samples after the newest.

    They are a weighted least-squares fit to the analog response. Sampling its impulse response
    would be simpler, but lets 4% of the mains through at low rates.
    """
    n_taps = math.ceil(_DURATION * sfreq)
    frequencies = np.fft.rfftfreq(16 * n_taps, 1 / sfreq)
    weights = _importance(frequencies) ** 2
    leads = np.arange(n_phases)[:, None] / n_phases / sfreq
    wanted = _analog_response(frequencies) * np.exp(2j * np.pi * frequencies * leads)
    taps = solve_toeplitz(
        np.fft.irfft(weights)[:n_taps], np.fft.irfft(weights * wanted)[:, :n_taps].T
    ).T
    # Equal gain in all phases keeps an electrode's offset from turning into a tone.
    scaled: Floats = taps[:, ::-1] / taps.sum(axis=1, keepdims=True)
    return scaled


def _analog_response(frequencies: Floats) -> NDArray[np.complex128]:
    # Chebyshev II reaches its stop band with little delay.
    response = signal.freqs(*signal.cheby2(7, 50, _STOP_EDGE, analog=True), frequencies)[1]
    for mains in _MAINS:
        detuning = mains**2 - frequencies**2
        response *= detuning / (detuning + 1j * frequencies * mains / _NOTCH_QUALITY)
    return np.asarray(response)


def _importance(frequencies: Floats) -> Floats:
    at_dc_or_mains = np.abs(frequencies[:, None] - [0, *_MAINS]).min(axis=1) < 0.25
    bands = [at_dc_or_mains, frequencies <= PASS_EDGE, frequencies >= _STOP_EDGE]
    return np.select(bands, [300, 1, 3], 0.3)
