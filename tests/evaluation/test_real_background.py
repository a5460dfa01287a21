import numpy as np
import pytest

from rtesi.evaluation import real_background
from rtesi.evaluation.real_background import Background
from rtesi.simulation.cortex import fine_cortex


def test_a_patch_has_the_area_asked_for_and_a_unit_moment():
    cortex, rng = fine_cortex(), np.random.default_rng(0)
    patches = [cortex.random_patch(rng, 10e-4) for _ in range(50)]
    assert [patch.currents.sum() for patch in patches] == pytest.approx([1] * 50)
    vertices_in_10_cm2 = 20_484 * 10 / 1330  # fsaverage5's white surface has 1,330 cm2
    assert np.mean([len(p.points) for p in patches]) == pytest.approx(vertices_in_10_cm2, rel=0.1)


@pytest.fixture(scope="module")
def conditions(recordings):
    people = [Background.read(recordings / f"S00{k}R01.edf") for k in (1, 2)]
    models = ["lstm", "esbn", "dst-dae", "sloreta"]
    return real_background.run(people, models, False, 30, 0, lambda _: None).conditions


@pytest.mark.parametrize(
    ("model", "channels"), [("lstm", 64), ("lstm", 32), ("lstm", 19), ("esbn", 64), ("dst-dae", 64)]
)
def test_the_bundled_networks_beat_calibrated_sloreta_at_0_db(conditions, model, channels):
    found = conditions[f"0 dB, {channels} channels"]
    assert found.values(model, "error").mean() < found.values("sloreta", "error").mean()
    spread, reference = (found.values(name, "dispersion").mean() for name in (model, "sloreta"))
    assert spread < reference / 2
