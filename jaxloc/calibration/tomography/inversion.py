"""Gauss-Newton steps on the nodes and the terms, with every event relocated after each."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxloc.bulletin.sites import plan_grids
from jaxloc.bulletin.terms import find_station_phases
from jaxloc.calibration.linearised import Linearised, Rows, with_terms
from jaxloc.calibration.prior import VP_VS_SHARE, usual_correction_s
from jaxloc.calibration.relocations import Relocated, Sample, scores, training_samples
from jaxloc.calibration.results import Calibration, Settings, concluded
from jaxloc.calibration.tomography.evidence import (
    STEP_TOLERANCE,
    likeliest_prior,
    resolution,
    under,
)
from jaxloc.calibration.tomography.nodes import starting_nodes
from jaxloc.calibration.tomography.rays import sensitivities
from jaxloc.calibration.tomography.unknowns import NodePrior
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.options import in_precision
from jaxloc.catalogue.progress import Progress
from jaxloc.catalogue.records import Solved, as_weighted
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import Vector
from jaxloc.earth.gridded.lattice import Spacing, spacings_km
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.phases import first_arrival_index
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.observations import station_indices
from jaxloc.numerics.trees import Floats, concatenate, take

USUAL_LENGTH_NODES = 1.5
"""The prior's correlation length, in node spacings."""
_LATTICE_NODES = 150_000
"""By default; the grids are solved afresh at every step."""
_LEAST_GAIN_SHARE = 0.01
"""The fit has settled when a step gains, or promises, less than this share of the objective."""
_STEP_SHARES = 1, 0.5, 0.2
"""Tried in turn. They are few, for each solves every grid."""
_USUAL_STEPS = 8
"""Only for showing progress."""


class _Trial(NamedTuple):
    unknowns: Floats
    model: GridModel
    engine: Engine
    relocated: list[Relocated]

    @property
    def misfit(self) -> float:
        return sum(one.misfit for one in self.relocated)

    @property
    def objective(self) -> float:
        return self.misfit + float((self.unknowns**2).sum())


@dataclasses.dataclass(frozen=True, eq=False)
class _Problem:
    catalogue: Catalogue
    samples: list[Sample]
    prior: NodePrior
    grid_spacing_km: Spacing | None

    def trial(self, unknowns: Floats, starts: list[Hypocentre]) -> _Trial:
        (model, terms_s), stations = self.prior.at(unknowns), self.catalogue.stations
        plan = plan_grids(
            model, stations, self.catalogue.picks, self.grid_spacing_km, usual_nodes=_LATTICE_NODES
        )
        engine = Engine(plan.times(model, plan.solve(model)), self.catalogue.options)
        index = np.array(station_indices(engine.model, self._labels), np.int32)
        relocated = []
        for sample, start in zip(self.samples, starts, strict=True):
            events = sample.events
            assert events.sources is not None
            floor_km = np.minimum(events.constraints.max_depth_km, model.max_depth_km)
            picks = events.observations.replace(station=index[events.sources.station])
            events = events.replace(observations=picks).with_constraints(max_depth_km=floor_km)
            relocated.append(Relocated.of(engine, sample._replace(events=events), terms_s, start))
        return _Trial(unknowns, model, engine, relocated)

    def linearised(self, at: _Trial) -> Linearised:
        batches = []
        for sample, one in zip(self.samples, at.relocated, strict=True):
            by_nodes = sensitivities(at.engine, at.model, one.events, one.state.point)
            by_model = with_terms(by_nodes, sample.path, self.prior.n_terms)
            batches.append(Rows.of(at.engine, one, by_model))
        return Linearised(batches, self.prior.changes, self.prior.pulled_back)

    def improved(self, best: _Trial, linear: Linearised) -> _Trial | None:
        """None if nothing worth the solving is to be had."""
        descent = linear.descent(best.unknowns)
        step = linear.solve(descent, STEP_TOLERANCE)
        if (step * descent).sum() > _LEAST_GAIN_SHARE * best.objective:
            starts = [one.state.point for one in best.relocated]
            for share in _STEP_SHARES:
                trial = self.trial(best.unknowns + share * step, starts)
                if trial.objective < best.objective:
                    return trial
        return None

    @functools.cached_property
    def _labels(self) -> list[str]:
        return list(np.unique(self.catalogue.stations.labels))


def invert(
    solved: Solved,
    start: LayeredModel | GridModel,
    settings: Settings,
    grid_spacing_km: Spacing | None,
    progress: Progress | None,
) -> Calibration:
    """Fit a 3-D model to a catalogue that was located in `start`."""
    catalogue, solved = solved.catalogue, _first_arrivals(solved)
    paths = find_station_phases(catalogue, solved.phase)
    samples = training_samples(solved, paths.of_pick, settings.held_out, settings.seed)
    spacing_km, n_terms = (
        spacings_km("node_spacing_km", settings.node_spacing_km),
        len(paths.labels),
    )
    length_km, sigma_s = settings.smoothing_km, settings.term_sigma_s
    sigma_s = usual_correction_s(start) if sigma_s is None else sigma_s
    stated = np.array([settings.velocity_sigma, VP_VS_SHARE * settings.velocity_sigma, sigma_s])
    with in_precision(catalogue.options):
        prior = NodePrior.of(
            _nodes(solved, samples, start, spacing_km),
            USUAL_LENGTH_NODES if length_km is None else length_km / spacing_km[0],
            stated,
            n_terms,
        )
        problem = _Problem(catalogue, samples, prior, grid_spacing_km)
        given = [Relocated.of(solved.engine, s, np.zeros(n_terms), s.events.given) for s in samples]
        objective = sum(one.misfit for one in given)
        history = [{"step": 0, "objective": objective} | scores(solved.engine, samples, given)]
        best = problem.trial(np.zeros((prior.size, 1)), [one.state.point for one in given])
        linear, settled = problem.linearised(best), False
        while not settled and (step := len(history)) <= settings.max_steps:
            if progress is not None:
                progress(step, max(step + 1, _USUAL_STEPS))
            if not settings.keep_prior:
                known = linear, best.unknowns, best.misfit, settings.seed
                prior, unknowns = likeliest_prior(prior, stated, *known)
                problem = dataclasses.replace(problem, prior=prior)
                best, linear = best._replace(unknowns=unknowns), under(prior, linear)
            before, better = best.objective, problem.improved(best, linear)
            if better is not None:
                best, linear = better, problem.linearised(better)
            if better is not None or step == 1:
                row = {"step": step, "objective": best.objective}
                history.append(row | scores(best.engine, samples, best.relocated))
            settled = before - best.objective < _LEAST_GAIN_SHARE * before
    terms_s = prior.at(best.unknowns)[1]
    fitted = concluded(best.model, prior.start, paths, terms_s, samples, history, settled, settings)
    sigmas = dict(zip(("vp", "vp_vs", "term_s"), prior.sigmas.tolist(), strict=True))
    return dataclasses.replace(
        fitted, prior_sigmas=sigmas, _resolution=resolution(prior, linear, settings.seed)
    )


def _first_arrivals(solved: Solved) -> Solved:
    """With every phase named P or S. One that comes a sigma after the first is set aside."""
    first = np.array([*map(first_arrival_index, solved.catalogue.model.phases), -1], np.int16)
    outlier = solved.outlier.copy()
    for batch, weighting, records in solved.batches():
        named, earliest = (
            solved.engine.residuals(as_weighted(batch, w), records.point).value[:, 0]
            for w in (weighting, weighting._replace(phase=first[weighting.phase].astype(np.int32)))
        )
        outlier[batch.pick, 0] |= earliest - named > weighting.total_sigma[:, 0]
    return dataclasses.replace(solved, phase=first[solved.phase], outlier=outlier)


def _nodes(
    solved: Solved,
    samples: list[Sample],
    start: LayeredModel | GridModel,
    spacing_km: tuple[float, float],
) -> GridModel:
    def rays(sample: Sample) -> tuple[Vector, Floats, Floats]:
        events, picks = sample.events, sample.events.observations
        lengths_km = solved.engine.inspect(events, events.given)[0].distance_km
        return take((picks.receiver, picks.receiver_depth_km, lengths_km), sample.path >= 0)

    receivers, depths_km, lengths_km = concatenate(list(map(rays, samples)))
    points = concatenate([sample.events.given for sample in samples])
    return starting_nodes(start, points, receivers, depths_km, lengths_km, spacing_km)
