"""Picks judged again, now that their terms are known."""

import numpy as np
import pandas as pd

from jaxloc.bulletin.terms import StationPhases
from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.refinement import assess, weigh_solution
from jaxloc.joint.assembly import Assembly
from jaxloc.numerics.trees import Mask


def judge_picks(solved: Solved, assembly: Assembly, paths: StationPhases) -> tuple[Mask, Mask]:
    """`outlier` and `missing` anew, by the rule for single events, with the terms applied."""
    engine, residual_s, views = assembly.cluster.engine, np.full(len(solved.outlier), np.nan), []
    for batch, weighting, records in solved.batches(assembly.events):
        events = solved.events(batch, weighting, records)
        residuals = engine.residuals(events, records.point)
        timed = np.isfinite(weighting.total_sigma[:, 0])
        residual_s[batch.pick[timed]] = residuals.value[timed, 0]
        views.append((batch, events, weighting, residuals))

    # A station with a wrong clock has lost all its picks, and so its term. If they agree with one
    # another, they come back.
    termless = (paths.of_pick >= 0) & ~np.isin(paths.of_pick, assembly.paths)
    by_path = pd.Series(residual_s).groupby(paths.of_pick)
    has_others = by_path.transform("count").to_numpy() > 1
    trial_term_s = np.where(termless & has_others, by_path.transform("median"), 0)
    before = np.array([solved.outlier, solved.missing])
    after = before.copy()
    for batch, events, weighting, residuals in views:
        residuals.value[:, 0] -= trial_term_s[batch.pick]
        readings = assess(engine, batch.events, events, weighting, residuals)[1]
        judged = weigh_solution(engine, batch.events, readings)
        after[:, batch.pick, : judged.outlier.shape[1]] = judged.outlier, judged.missing
    after[:, termless] &= before[:, termless]

    # An outlier drags its term along, and the term's other picks with it: only the worst goes.
    new = np.flatnonzero(after[0, :, 0] & ~before[0, :, 0])
    new = new[np.argsort(-np.abs(residual_s[new]) / solved.time_sigma_s[new])]
    spared = new[pd.Index(paths.of_pick[new]).duplicated()]
    after[:, spared] = before[:, spared]
    return after[0], after[1]
