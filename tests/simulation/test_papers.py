from dataclasses import replace

import numpy as np
import pytest

from rtesi.evaluation.epochs import cases
from rtesi.head.caps import protocol_head
from rtesi.head.mesh import unit
from rtesi.head.sources import template_sources
from rtesi.simulation.papers import PROTOCOLS
from rtesi.simulation.scenes import Stage
from rtesi.simulation.shapes import ByArea, ByRings, Gaussian

SOURCES, SEEDS = template_sources(), np.arange(20, 620, 3)


@pytest.fixture(scope="module")
def stage():
    return Stage(protocol_head(63))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_patches_grow_to_their_area_ring_or_extent(rng):
    assert (ByArea(5e-4, 5e-4)(rng, SOURCES, SEEDS) @ SOURCES.areas).mean() == pytest.approx(
        5e-4, rel=0.03
    )
    rings = ByRings(2, 2)(rng, SOURCES, SEEDS)
    assert np.median((rings > 0).sum(axis=1)) == 1 + 6 + 12
    assert (rings[rings > 0].min(), rings.max()) == pytest.approx((0.5, 1))
    distances = SOURCES.distances(SEEDS, 0.02)
    np.testing.assert_allclose(
        Gaussian(0.04, 0.04)(rng, SOURCES, SEEDS), np.exp(-0.5 * (distances / 0.01) ** 2), atol=1e-6
    )


@pytest.mark.parametrize("name", ["dst-dae-snr", "esbn-snr", "lstm-multiple", "dae-uda-snr"])
def test_the_cases_have_the_snr_that_they_are_named_for(stage, name):
    for label, recipe in PROTOCOLS[name].conditions.items():
        ratios = []
        for case in cases(stage, replace(recipe, looseness=(0, 0)), 60, 0):
            clean = stage.lead_field @ case.truth.currents
            ratios.append(((case.volts - clean) ** 2).sum() / (clean**2).sum())
        assert -10 * np.log10(np.mean(ratios)) == pytest.approx(float(label.split()[-2]), abs=0.4)


def test_two_sources_have_the_correlation_asked_for_and_do_not_overlap(stage, rng):
    for label, recipe in PROTOCOLS["dst-dae-correlation"].conditions.items():
        scenes = stage.draw(rng, recipe, 100)
        assert np.corrcoef(scenes.courses[0])[0, 1] == pytest.approx(float(label[4:]), abs=1e-5)
        assert not scenes.shapes.prod(axis=1).any()


def test_deep_sources_are_those_that_the_cap_sees_worst(stage, rng):
    sizes = np.linalg.norm(stage.lead_field, axis=0)
    recipes = PROTOCOLS["esbn-depth"].conditions.values()
    shallow, middle, deep = (sizes[stage.draw(rng, r, 50).centres[:, 0]] for r in recipes)
    assert shallow.min() >= middle.max() > middle.min() >= deep.max()


def test_looseness_turns_the_field_away_from_the_normals(stage, rng):
    cosines = []
    for recipe in PROTOCOLS["esbn-looseness"].conditions.values():
        scenes = stage.draw(rng, recipe, 100)
        normal = scenes.shapes[:, 0] @ stage.lead_field.T
        cosines.append((unit(normal) * unit(scenes.fields[:, 0])).sum(axis=1).mean())
    assert cosines[0] == pytest.approx(1)
    assert cosines == sorted(cosines, reverse=True)
    assert 0.3 < cosines[-1] < 0.7


def test_the_templates_free_field_along_the_normals_is_its_lead_field(stage):
    head = stage.head
    along = head.reference @ np.einsum("csk,sk->cs", head.free_field, head.sources.normals)
    assert np.median((unit(along.T) * unit(stage.lead_field.T)).sum(axis=1)) > 0.99
