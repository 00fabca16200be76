"""Picks judged again, now that their terms are known."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.terms import StationPhases
from jaxloc.catalogue.records import Solved, as_solved, exclusion_bits
from jaxloc.catalogue.refinement import assess
from jaxloc.catalogue.screening import weigh_solution
from jaxloc.joint.assembly import Assembly


def judge_picks(solved: Solved, assembly: Assembly, paths: StationPhases) -> NDArray[np.uint8]:
    """New exclusions, by the rule for single events, on a catalogue with its terms applied."""
    run, before = assembly.cluster.run, solved.exclusion
    residual_s, views = np.full(len(before), np.nan), []
    for batch, weighting, records in solved.batches(assembly.events):
        seen = assess(run, as_solved(batch, weighting, records), records.point)
        timed = np.isfinite(weighting.total_sigma[:, 0])
        residual_s[batch.pick[timed]] = seen.residual[:, 0][timed]
        views.append((batch, weighting, seen))

    # A station with a wrong clock has lost all its picks, and so its term. If they agree with one
    # another, they come back.
    termless = (paths.of_pick >= 0) & ~np.isin(paths.of_pick, assembly.paths)
    by_path = pd.Series(residual_s).groupby(paths.of_pick)
    has_company = by_path.transform("count").to_numpy() > 1
    trial_term_s = np.where(termless & has_company, by_path.transform("median"), 0)
    after = before.copy()
    for batch, weighting, seen in views:
        seen.residual[:, 0] -= trial_term_s[batch.pick]
        real = batch.pick >= 0
        after[batch.pick[real]] = exclusion_bits(
            weigh_solution(batch.events, seen, run.options, weighting)
        )[real]
    after[termless] &= before[termless]

    # A blunder drags its term along, and the term's other picks with it: only the worst goes.
    new_outliers = np.flatnonzero(after & ~before & 1)
    new_outliers = new_outliers[
        np.argsort(-np.abs(residual_s[new_outliers]) / solved.time_sigma_s[new_outliers])
    ]
    spared = new_outliers[pd.Index(paths.of_pick[new_outliers]).duplicated()]
    after[spared] = before[spared]
    return after
