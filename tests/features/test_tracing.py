"""A traced formula gives for one sample what it gives for a time course."""

import numpy as np
import pytest

from rtesi.config.plan import Plan
from rtesi.evaluation.speed.features import twenty_features
from rtesi.features.measures import measures_of, run_measures
from rtesi.features.tracing import trace
from tests.support import alpha

OTHERS = [
    alpha("relative_power", smoothing=0.2),
    {"name": "slow", "kind": "slow_potential", "regions": ["cuneus-lh"]},
]


def test_every_kind_of_feature_with_its_averages():
    features = Plan.parse(twenty_features()["feature"] + OTHERS, []).features
    signals = np.random.default_rng(0).normal(size=(6, 600)).view(complex)

    def new_measures():
        pairs = (zip(e.names, measures_of(e, [*range(6)]), strict=True) for e in features)
        return {name: measure for each in pairs for name, measure in each}

    measures = new_measures()
    traced = trace(lambda inputs: run_measures(measures, inputs), len(signals))
    by_sample = [traced(sample) for sample in signals.T.tolist()]
    for name, course in run_measures(new_measures(), signals).items():
        np.testing.assert_allclose([each[name] for each in by_sample], course, 1e-9, 1e-12, name)


@pytest.mark.parametrize("name", ['"}; raise SystemExit #', "{0}", "inputs", "é\n"])
def test_a_name_stays_text(name):
    assert trace(lambda inputs: {name: 2 * inputs[0]}, 1)([3.0]) == {name: 6.0}


def test_a_sum_over_thousands_of_signals():
    assert trace(lambda inputs: {"sum": sum(inputs)}, 3000)([1.0] * 3000) == {"sum": 3000}
