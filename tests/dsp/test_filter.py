import numpy as np
from scipy import signal

from rtesi.dsp.filter import CausalFilter


def test_any_chunks_give_scipys_result_for_the_whole():
    coefficients = signal.butter(2, 1, "highpass", fs=100)
    samples = np.random.default_rng(0).normal(size=(3, 500))
    causal = CausalFilter(*coefficients, len(samples))
    chunks = [causal.process(chunk) for chunk in np.split(samples, [1, 1, 8, 300], axis=1)]
    np.testing.assert_allclose(np.hstack(chunks), signal.lfilter(*coefficients, samples), atol=1e-9)
