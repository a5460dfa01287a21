import numpy as np
import pytest

from rtesi.evaluation.metrics import dispersion, localization_error
from rtesi.evaluation.real_background import Background, score_models
from rtesi.head.sites import CAP_19, CAP_32
from rtesi.simulation.cortex import fine_cortex


def test_the_metrics_on_a_case_worked_out_on_paper():
    positions = np.array([[0, 0, 0], [3, 4, 0], [0, 0, 2]])
    power = np.array([1, 3, 0])
    assert localization_error(power, positions, np.zeros(3)) == 5
    assert dispersion(power, positions, np.array([[0, 0, 0], [3, 0, 0]])) == pytest.approx(12**0.5)


def test_a_patch_has_the_area_asked_for_and_a_unit_moment():
    cortex, rng = fine_cortex(), np.random.default_rng(0)
    patches = [cortex.random_patch(rng, 10e-4) for _ in range(50)]
    assert [patch.currents.sum() for patch in patches] == pytest.approx([1] * 50)
    vertices_in_10_cm2 = 20_484 * 10 / 1330  # fsaverage5's white surface has 1,330 cm2
    assert np.mean([len(p.points) for p in patches]) == pytest.approx(vertices_in_10_cm2, rel=0.1)


@pytest.mark.parametrize("cap", [None, CAP_32, CAP_19], ids=["64", "32", "19"])
def test_the_lstm_beats_calibrated_sloreta_at_0_db(recordings, cap):
    models = {"lstm": "lstm", "sloreta": "sloreta"}
    backgrounds = [Background.read(recordings / f"S00{k}R01.edf", cap) for k in (1, 2)]
    scores = [score_models(person, models, 0, 30, seed) for seed, person in enumerate(backgrounds)]
    lstm, sloreta = (np.vstack([s[name] for s in scores]).mean(axis=0) for name in models)
    assert lstm[0] < sloreta[0]
    assert lstm[1] < sloreta[1] / 2
