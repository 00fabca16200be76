"""Refit the global models' errors, and test their ellipses on places that the fit has not seen.

Needs JAXLOC_REFERENCE_DATA. `PathErrors` has the numbers of such a fit for its defaults.
"""

import argparse
import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxloc
from benchmarks.error_likelihood import Samples, draw_samples, fit_path_errors
from benchmarks.teleseismic import accuracy, distance_and_azimuth_deg
from jaxloc.numerics.trees import concatenate, take

_KNOWN = ("mangyshlak-pne", "wells-2008-far", "ceus-2017", "gccel-us-local")
_LOOSEST_TEST_KM = 5.0
"""A reference that is looser says little of an ellipse, but its residuals count in the fit."""
_SIZES, _DRAWS_OF_A_PLACE = (10, 30), 60
_FOLDS = 5
_CELL_DEG, _FEWEST_IN_CELL = 5, 10


class Bulletin(NamedTuple):
    picks: Any
    stations: Any
    model: str
    reference: Any = None
    """The events' known origins, each with its `place` and `radius_km`."""


def read_bulletins(data: Path) -> dict[str, Bulletin]:
    def tables(name: str) -> list[pd.DataFrame]:
        files = (data / name / f"csv/{table}.csv" for table in ("picks", "stations", "reference"))
        return [pd.read_csv(file, dtype={"event_id": str}) for file in files]

    bulletins = {}
    for name in _KNOWN:
        picks, stations, truth = tables(name)
        truth = truth.assign(place=truth.get("region", name), radius_km=truth.get("radius_km", 1.0))
        bulletins[name] = Bulletin(picks, stations, "ak135", truth)
    isc = data / "isc-tunisia/test.dat", data / "isc-stations/isc_stalist"
    return bulletins | {
        "seiscomp-bulletin": Bulletin(*tables("seiscomp-bulletin")[:2], "iasp91"),
        "neic-locator": Bulletin(*tables("neic-locator")[:2], "ak135"),
        "isc-tunisia": Bulletin(*isc, "ak135"),
    }


def _cells(name: str, origins: pd.DataFrame) -> Any:
    """A bulletin's places: each square of the map with enough events, and all the rest as one."""
    corner = (origins[["latitude", "longitude"]] // _CELL_DEG * _CELL_DEG).astype(int).astype(str)
    cell = name + " " + corner["latitude"] + " " + corner["longitude"]
    return cell.where(cell.map(cell.value_counts()) >= _FEWEST_IN_CELL, name)


def _networks(bulletin: Bulletin, places: Any) -> Bulletin:
    """These places' events, each with all its stations and with random ones of each size."""
    random, picks, references = np.random.default_rng(0), [], []
    by_event = dict(tuple(bulletin.picks.groupby("event_id")))
    known = bulletin.reference[bulletin.reference["radius_km"] <= _LOOSEST_TEST_KM]
    for place, events in known.groupby("place"):
        for _, event in events.iterrows():
            own = by_event[event["event_id"]]
            codes, n_draws = own["station"].unique(), -(-_DRAWS_OF_A_PLACE // len(events))
            chosen = [("all", codes)] * (len(codes) >= max(_SIZES))
            for size in (size for size in _SIZES if size <= len(codes)):
                chosen += [(str(size), random.permutation(codes)[:size]) for _ in range(n_draws)]
            for number, (size, stations) in enumerate(chosen if place in places else ()):
                event_id = f"{event['event_id']}/{number}"
                picks.append(own[own["station"].isin(stations)].assign(event_id=event_id))
                references.append({**event, "event_id": event_id, "stations": size})
    tables = pd.concat([bulletin.picks[:0], *picks]), pd.DataFrame(references)
    return bulletin._replace(picks=tables[0], reference=tables[1])


def _judged(bulletins: dict[str, Bulletin], places: Any, **options: Any) -> pd.DataFrame:
    """Each trial's errors, with the depth free and no other option."""
    tables = []
    for name in _KNOWN:
        if len((trials := _networks(bulletins[name], places)).reference):
            origins, truth = jaxloc.locate(*trials[:3], **options).origins, trials.reference
            errors = accuracy(origins, truth[["event_id", "latitude", "longitude"]])
            deeper_km = origins["depth_km"] - truth["depth_km"]
            depth_interval_km = origins["depth_low_km"], origins["depth_high_km"]
            table = {
                "Covered %": 100.0 * errors["covered"],
                "With radius %": 100.0 * (_in_ellipses(origins, truth, truth["radius_km"]) <= 1),
                "Off, in ellipses": _in_ellipses(origins, truth, 0),
                "Error km": errors["error_km"],
                "Semi-major km": origins["semi_major_km"],
                "Depth covered %": 100.0 * truth["depth_km"].between(*depth_interval_km),
                "Linearly %": 100.0 * (deeper_km.abs() <= origins["depth_error_km"]),
                "Depth error km": deeper_km.abs(),
                "Too deep km": deeper_km,
                "chi2/dof": origins["chi2"] / (origins["n_data"] - 4),
            }
            tables.append(truth[["stations", "place"]].assign(**table))
    return pd.concat(tables)


def _in_ellipses(origins: pd.DataFrame, truth: pd.DataFrame, radius_km: Any) -> Any:
    """How far off the truth is, where 1 is the ellipse with this radius added in quadrature."""
    ends = (table[name] for table in (origins, truth) for name in ("latitude", "longitude"))
    distance_deg, azimuth_deg = distance_and_azimuth_deg(*ends)
    turn, off_km = np.radians(azimuth_deg - origins["strike_deg"]), 111.195 * distance_deg
    along, across = (
        off_km * part(turn) / np.hypot(origins[axis], radius_km)
        for part, axis in ((np.cos, "semi_major_km"), (np.sin, "semi_minor_km"))
    )
    return np.hypot(along, across)


def _by_place(trials: pd.DataFrame) -> pd.DataFrame:
    return trials.groupby(["stations", "place"]).agg(_averages(trials.columns[2:]))


def _averages(columns: Any) -> dict[str, str]:
    return {name: "mean" if "%" in name else "median" for name in columns}


def _show(title: str, trials: pd.DataFrame, *, places: bool = False) -> None:
    table = _by_place(trials)
    summary = table.groupby("stations").agg(_averages(table.columns))
    summary.insert(0, "Places", table.groupby("stations").size())
    print(f"\n{title}\n{summary.round(2).to_string()}", flush=True)
    if places:
        print(table.loc["all"].round(1).to_string())


def _samples(bulletins: dict[str, Bulletin]) -> Samples:
    parts = []
    for name, bulletin in bulletins.items():
        result = jaxloc.locate(*bulletin[:3])
        origins = result.origins[result.origins["n_data"] > 4]
        print(f"{name}: median chi2/dof {(origins['chi2'] / (origins['n_data'] - 4)).median():.2f}")
        reference = bulletin.reference
        if reference is None:
            reference = origins.assign(place=_cells(name, origins), radius_km=np.inf)
        parts.append(draw_samples(result, reference))
    return concatenate(parts)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.error_model", description=__doc__)
    parser.add_argument("--fit-only", action="store_true", help="test nothing")
    arguments = parser.parse_args()
    if "JAXLOC_REFERENCE_DATA" not in os.environ:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    bulletins = read_bulletins(Path(os.environ["JAXLOC_REFERENCE_DATA"]))
    model, samples = jaxloc.load_model("ak135"), _samples(bulletins)
    print(f"\nFitted to {len(set(samples.place))} places:", vars(fit_path_errors(model, samples)))
    if arguments.fit_only:
        return
    known = pd.concat(bulletins[name].reference for name in _KNOWN)
    places = sorted(set(known["place"][known["radius_km"] <= _LOOSEST_TEST_KM]))
    _show(
        "Independent errors",
        _judged(bulletins, places, independent_errors=True, keep_phases=True),
        places=True,
    )
    folds = []
    for left_out in (places[fold::_FOLDS] for fold in range(_FOLDS)):
        noise = fit_path_errors(model, take(samples, ~np.isin(samples.place, left_out)))
        folds.append(_judged(bulletins, left_out, noise=noise))
    _show("Correlated errors, on places left out of the fit", pd.concat(folds), places=True)


if __name__ == "__main__":
    main()
