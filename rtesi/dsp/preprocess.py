"""Band-pass, mains notches and resampling: what every model's input has been through."""

import numpy as np
from scipy import signal

from rtesi.arrays import Floats, Samples
from rtesi.dsp.filter import CausalFilter
from rtesi.dsp.resample import Resampler
from rtesi.errors import RtesiError

OUTPUT_SFREQ = 100.0
BAND = (1.0, 40.0)
SETTLING_TIME = 1.0
MIN_SFREQ, MAX_SFREQ = 100, 16_384

_MAINS = (50, 60)
_NOTCH_QUALITY = 5
_RESPONSE_DURATION = 0.25


def _low_pass_response(times: Floats) -> Floats:
    """Impulse response of the anti-aliasing filter and both mains notches."""
    # Anything above 60 Hz would fold back into the band; Chebyshev II stops it with little delay.
    stop = OUTPUT_SFREQ - BAND[1]
    zeros, poles, gain = signal.cheby2(7, 50, 2 * np.pi * stop, analog=True, output="zpk")
    for mains in 2 * np.pi * np.array(_MAINS):
        zeros = np.r_[zeros, 1j * mains, -1j * mains]
        poles = np.r_[poles, np.roots([1, mains / _NOTCH_QUALITY, mains**2])]
    gaps = poles[:, None] - poles + np.eye(len(poles))
    residues = gain * (poles[:, None] - zeros).prod(axis=1) / gaps.prod(axis=1)
    response: Floats = (np.exp(times[..., None] * poles) @ residues).real
    return response


class Preprocessor:
    """Raw volts at any rate in; 1 to 40 Hz at 100 Hz out."""

    def __init__(self, sfreq: float, n_channels: int) -> None:
        if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
            raise RtesiError(
                f"The sampling rate is {sfreq:g} Hz, but rtesi takes {MIN_SFREQ} to {MAX_SFREQ} "
                "Hz. Set the amplifier to a rate in that range."
            )
        self._resampler = Resampler(
            _low_pass_response, _RESPONSE_DURATION, float(sfreq), OUTPUT_SFREQ, n_channels
        )
        numerator, denominator = signal.butter(2, BAND[0], "highpass", fs=OUTPUT_SFREQ)
        self._high_pass = CausalFilter(numerator, denominator, n_channels)
        self._offset: Floats | None = None

    def process(self, chunk: Samples) -> Samples:
        if self._offset is None:
            # Electrode offsets are a thousand times the EEG, and would ring for seconds.
            self._offset = chunk[:, :1].copy()
        return self._high_pass.process(self._resampler.process(chunk - self._offset))

    def reset(self) -> None:
        self._resampler.reset()
        self._high_pass.reset()
        self._offset = None
