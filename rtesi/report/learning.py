"""How the trained values change within a visit and from visit to visit."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from rtesi.config.triggers import Trigger
from rtesi.report.visit import Stretch, Visit
from rtesi.wire import SPOILING


@dataclass(frozen=True)
class Outcome:
    """One trigger in one block, over the hops that have no flag."""

    stretch: Stretch
    mean: float
    """Of the value under the threshold."""
    met: float
    """The share of the time for which the value as shown was beyond the threshold."""
    rewards: int


@dataclass(frozen=True)
class Course:
    """One trigger's outcomes in one visit."""

    trigger: Trigger
    outcomes: list[Outcome]

    def means(self, kind: str) -> list[float]:
        return [each.mean for each in self.outcomes if each.stretch.kind == kind]

    def mean(self, kind: str) -> float:
        return float(np.mean(means)) if (means := self.means(kind)) else np.nan


def courses(visit: Visit, is_own: bool) -> list[Course]:
    """Return the course of each trigger that gives points. `is_own` takes unblinded values."""
    is_clean, found = ~visit.flagged(*SPOILING), []
    stretches = (
        visit.stretches if visit.has_blocks else [Stretch("all", "feedback", 0, len(is_clean))]
    )
    for trigger in (each for each in visit.pipeline.options.plan.triggers if each.points):
        shown, threshold = (
            visit.series("shown", trigger.gate),
            visit.series("threshold", trigger.name),
        )
        values = visit.series("own", trigger.gate) if is_own and visit.is_blinded else shown
        is_met = shown > threshold if np.isfinite(trigger.above) else shown < threshold
        # Before a calibration, a scale is a constant and says nothing.
        is_usable = is_clean & np.isfinite(values) & ~visit.flagged("uncalibrated")
        fired, outcomes = np.array(visit.rewards[trigger.name]), []
        for stretch in (s for s in stretches if s.triggers is None or trigger.name in s.triggers):
            hops = stretch.start + np.flatnonzero(is_usable[stretch.start : stretch.stop])
            if stretch.means is not None:  # live, only its last second had the new scale
                if trigger.gate in stretch.means:
                    outcomes.append(Outcome(stretch, stretch.means[trigger.gate], np.nan, 0))
            elif len(hops):
                count = int(((stretch.start <= fired) & (fired < stretch.stop)).sum())
                outcomes.append(Outcome(stretch, values[hops].mean(), is_met[hops].mean(), count))
        found.append(Course(trigger, outcomes))
    return found


def trend(values: list[float], step: str, factor: float) -> str:
    """Describe the straight line through some means, with its 95% interval if there is one."""
    values = [factor * value for value in values if np.isfinite(value)]
    if len(values) < 2:
        return f"Too few {step}s for a trend."
    if len(values) == 2 or not np.ptp(values):
        return f"{(values[-1] - values[0]) / (len(values) - 1):+.3g} per {step}."
    line = stats.linregress(np.arange(len(values)), values)
    reach = stats.t.ppf(0.975, len(values) - 2) * line.stderr
    low, high = line.slope - reach, line.slope + reach
    return f"{line.slope:+.3g} per {step} (95% interval {low:+.3g} to {high:+.3g})."
