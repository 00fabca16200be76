"""The figures for 3-D models: the solver's accuracy and speed, locating, and tomography.

Times are CPU seconds. Parkfield needs the folder that JAXLOC_REFERENCE_DATA names.
"""

import argparse
import os
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import eikonalfm
import jax
import numpy as np
import pandas as pd
from geographiclib.geodesic import Geodesic
from scipy import ndimage

import jaxloc
from benchmarks.processes import describe_machine, pin_to_one_core
from jaxloc.earth.gridded.eikonal import solve_eikonal
from jaxloc.numerics.fusion import compiler_options
from tests import gridded
from tests.gridded import nodes_km, tilted_km_s, tilted_time_s

Rows = Iterator[dict[str, Any]]

PARKFIELD_ORIGIN = 35.96, -120.504667, -137.2
PARKFIELD_START = pd.DataFrame(
    {"top_km": [0, 1, 2, 4, 6, 9, 14, 25], "vp_km_s": [3.5, 4.3, 5, 5.5, 5.8, 6, 6.4, 8]}
)
"""A round guess for the Coast Ranges."""

_synthesise_each = jax.jit(jax.vmap(jaxloc.synthesise, (None, None, 0)))


def accuracy() -> Rows:
    """Errors in ms of times to 2,000 random sources, through the solver and the spline."""
    random = np.random.default_rng(0)
    axes_km = np.arange(61.0), np.arange(61.0), np.arange(31.0)
    sources_km = random.uniform([2, 2, 0.5], [58, 58, 18], (2000, 3))
    sensor_km = np.array([20.3, 25.6, 0.2])
    cases = {
        "tilted gradient": (tilted_km_s(nodes_km(*axes_km)), tilted_time_s(sources_km, sensor_km))
    }
    for length_km in (4, 2):
        km_s = gridded.rough_km_s((61, 61, 31), length_km)

        def velocity(km: Any, km_s: Any = km_s) -> Any:
            return ndimage.map_coordinates(km_s, np.moveaxis(km, -1, 0), order=1, mode="nearest")

        true_s = gridded.marched_times_s(velocity, [sensor_km], sources_km, 0, [60, 60, 30], 0.25)
        cases[f"5% rough over {length_km} km"] = km_s, true_s[:, 0]
    models = {name: (jaxloc.GridModel(*axes_km, v), true_s) for name, (v, true_s) in cases.items()}
    layers = jaxloc.LayeredModel([0, 3.3, 11.6], [4.5, 5.8, 6.6], frame=jaxloc.Cartesian())
    sharp = jaxloc.GridModel.from_layers(layers, [0, 60], [0, 60], 30)
    models["sharp layers"] = sharp, _times_s(layers, sensor_km, sources_km)
    for name, (model, true_s) in models.items():
        row: dict[str, Any] = {"model": name}
        for spacing_km in (2, 1, 0.5, None):
            # The default follows the network, so there it has a second station.
            stations = gridded.stations_at([sensor_km, [45, 40, 0]][: 1 if spacing_km else 2])
            times = jaxloc.travel_time_grids(model, stations, grid_spacing_km=spacing_km)
            error_s = _times_s(times, sensor_km, sources_km) - true_s
            row[f"rms at {spacing_km or 'default'}"] = _rms_ms(error_s)
        yield row | {"greatest at default": 1000 * np.abs(error_s).max()}


def width() -> Rows:
    """RMS errors in ms about 45° N, from a station a quarter of the way across the model."""
    random, middle, depth_km = np.random.default_rng(0), np.array([45, 0]), 15.0
    for width_km in (50, 100, 200, 400, 800):
        half_deg = width_km / 2 / np.array([111.1, 78.8])
        axes = *(middle + np.outer([-1, 1], half_deg)).T, [0, width_km / 2]
        sensor, places = middle - half_deg / 2, middle + half_deg * random.uniform(-1, 1, (500, 2))
        station = pd.DataFrame([["S00", *sensor]], columns=["station", "latitude", "longitude"])
        along_km = np.array([Geodesic.WGS84.Inverse(*sensor, *p)["s12"] for p in places]) / 1000
        chord_km = 2 * np.sin(along_km / 2 / 6371) * np.sqrt(6371 * (6371 - depth_km))
        per_s, straight_km = 6 / width_km, np.hypot(along_km, depth_km)
        flat_s = (
            2 / per_s * np.arcsinh(per_s * straight_km / 2 / np.sqrt(25 + 5 * per_s * depth_km))
        )
        row = {"width km": width_km}
        for name, km_s, true_s in (
            ("5 to 8 km/s, from a flat Earth", [5.0, 8], flat_s),
            ("6 km/s, from a round Earth", 6.0, np.hypot(chord_km, depth_km) / 6),
        ):
            model = jaxloc.GridModel.geographic(*axes, np.full((2, 2, 2), km_s))
            times = jaxloc.travel_time_grids(model, station)
            with jax.enable_x64(True):
                pick = jaxloc.Observations.create(times, [sensor], station=["S00"])
                sources = jaxloc.Hypocentre.geographic(*places.T, np.full(len(places), depth_km))
                found_s = np.asarray(_synthesise_each(times, pick, sources).time_s[:, 0])
            row[name] = _rms_ms(found_s - true_s)
        yield row


def solver() -> Rows:
    """One station on 100 x 100 x 40 nodes 1 km apart, beside eikonalfm of second order."""
    shape, random = (100, 100, 40), np.random.default_rng(0)
    solve = jax.jit(solve_eikonal, compiler_options=compiler_options())
    for name, km_s in (
        ("tilted gradient", tilted_km_s(nodes_km(*map(np.arange, shape)))),
        ("5% rough over 4 km", gridded.rough_km_s(shape, 4)),
    ):
        rows = []
        for source in np.c_[random.integers(10, 90, (9, 2)), np.zeros(9, int)]:
            offsets_km = tuple(
                np.float32(np.arange(n) - k) for n, k in zip(shape, source, strict=True)
            )
            own_s, own = _timed(lambda *a: np.asarray(solve(*a)), np.float32(1 / km_s), offsets_km)
            peer_s, peer = _timed(
                eikonalfm.factored_fast_marching, km_s, tuple(source), (1, 1, 1), 2
            )
            apart_s = (own - peer) * np.linalg.norm(nodes_km(*offsets_km), axis=-1)
            rows.append((own_s, peer_s, own_s / peer_s, _rms_ms(apart_s[..., :20])))
        means = np.mean(rows[1:], 0)  # The first was compiled.
        yield {"model": name} | dict(
            zip(("s", "eikonalfm s", "ratio", "rms apart ms"), means, strict=True)
        )


def locating() -> Rows:
    """20,000 events with P at 16 stations, and whether their depths gather at the nodes."""
    random, axes_km = np.random.default_rng(0), ([-40, 40], [-40, 40], [-2, 30])
    sensors_km = random.uniform([-35, -35, -1], [35, 35, 0], (16, 3))
    sources_km = random.uniform([-25, -25, 4], [25, 25, 16], (20_000, 3))
    picks = gridded.picks_of(tilted_time_s(sources_km[:, None], sensors_km), noise=True)
    model = jaxloc.GridModel(*axes_km, tilted_km_s(nodes_km(*axes_km)))
    stations = gridded.stations_at(sensors_km)
    for name in ("cold", "grids and code cached"):
        seconds, result = _timed(lambda: jaxloc.locate(picks, stations, model, grid_spacing_km=1))
        counts = np.histogram(result.origins["depth_km"] % 1, 10, (0, 1))[0]
        spread = {"tenths of a cell, least": counts.min(), "most": counts.max()}
        yield {"run": name, "s": seconds, "events per s": len(sources_km) / seconds} | spread


def chequerboard() -> Rows:
    """300 events, P and S at 25 stations, 0.02 s of noise; squares of 10 km, nodes 2.5 apart."""
    board = gridded.Chequerboard(20, 10, n_stations=25, n_events=300, step_km=0.7)
    inputs = board.picks, board.stations
    seconds, fitted = _timed(lambda: jaxloc.calibrate(*inputs, board.layers, node_spacing_km=2.5))
    print(fitted, fitted.prior_sigmas, f"{seconds:.0f} s", sep="\n")
    before = jaxloc.locate(*inputs, board.layers).origins
    after = jaxloc.locate(*inputs, fitted.model, terms=fitted.terms).origins
    print(f"Median error: {board.error_km(before):.3f} to {board.error_km(after):.3f} km")
    for least in (0.3, 0.5):
        for name, (correlation, count) in board.correlations(fitted.nodes, least).items():
            yield {
                "of": name,
                "least resolution": least,
                "nodes": count,
                "correlation": correlation,
            }


def parkfield() -> Rows:
    """Residuals and the width of the fault, in calibrated layers and in the published model."""
    inputs, published = _parkfield()
    layers = jaxloc.calibrate(*inputs, PARKFIELD_START, held_out=0)
    alone = jaxloc.calibrate(*inputs, PARKFIELD_START, held_out=0, term_sigma_s=0)
    runs = {
        "calibrated layers": {"model": alone.model},
        "calibrated layers and terms": {"model": layers.model, "terms": layers.terms},
        "published": {"model": published},
    }
    for name, options in runs.items():
        seconds, result = _timed(lambda o=options: jaxloc.locate(*inputs, **o))
        yield {"model": name, "s": seconds} | _fault_scores(result, published)
    terms = jaxloc.calibrate(*inputs, published, held_out=0).terms
    result = jaxloc.locate(*inputs, published, terms=terms)
    yield {"model": "published and terms"} | _fault_scores(result, published)


def tomography() -> Rows:
    """Parkfield from the layered guess, on nodes 4 km apart and 2 in depth: Vp beside the fault."""
    inputs, published = _parkfield()
    seconds, fitted = _timed(
        lambda: jaxloc.calibrate(*inputs, PARKFIELD_START, node_spacing_km=(4, 2))
    )
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(fitted, fitted.prior_sigmas, fitted.model.shape, sep="\n")
    print(f"{len(fitted.history) - 1} steps, {seconds:.0f} s, {peak_gb:.1f} GB")
    print("Layers:", jaxloc.calibrate(*inputs, PARKFIELD_START), sep="\n")
    for depth_km in (2, 4, 6, 9):
        row = {"depth_km": depth_km}
        for name, model in (("fitted", fitted.model), ("published", published)):
            for side, x_km in (("south-west", 6), ("north-east", -6)):
                place = published.projection.geographic(x_km, np.linspace(-15, 15, 31))
                row[f"{name} {side}"] = model.velocities_at(*place, depth_km)[:, 0].mean()
        yield row


def _parkfield() -> tuple[tuple[Path, Path], Any]:
    folder = Path(os.environ["JAXLOC_REFERENCE_DATA"], "parkfield-3d")
    published = jaxloc.load_model(folder / "pkf3D_PS.vel", model_origin=PARKFIELD_ORIGIN)
    return (folder / "parkfield.pha", folder / "station.sel"), published


def _fault_scores(result: jaxloc.Result, published: Any) -> dict[str, float]:
    """The model's y axis runs along the San Andreas fault."""
    arrivals, origins = result.arrivals, result.origins.query("status == 'converged'")
    position = published.frame.position(
        origins["latitude"].to_numpy(), origins["longitude"].to_numpy()
    )
    across_km, along_km = published.outline.coordinates_km(position)
    plane = np.c_[np.ones(len(origins)), along_km, origins["depth_km"]]
    fit = np.linalg.lstsq(plane, across_km)[0]
    return {
        "median |residual| s": arrivals["residual_s"].abs().median(),
        "within 30 km": arrivals.query("distance_km < 30")["residual_s"].abs().median(),
        "median rms s": origins["rms_s"].median(),
        "km south-west of the axis": np.median(across_km),
        "km from a plane": np.median(np.abs(across_km - plane @ fit)),
        "dip": 90 - np.degrees(np.arctan(abs(fit[2]))),
    }


def _times_s(model: Any, sensor_km: Any, sources_km: Any) -> Any:
    site = {"elevation_m": -1000 * sensor_km[2], "station": ["S00"]}
    with jax.enable_x64(True):
        picks = jaxloc.Observations.create(model, [sensor_km[:2]], **site)
        sources = jaxloc.Hypocentre.cartesian(*sources_km.T)
        return np.asarray(_synthesise_each(model, picks, sources).time_s[:, 0])


def _rms_ms(seconds: Any) -> float:
    return 1000 * float(np.sqrt(np.mean(seconds**2)))


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    begun, found = time.process_time(), function(*arguments)
    return time.process_time() - begun, found


def main() -> None:
    every = accuracy, width, solver, locating, chequerboard, parkfield, tomography
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser("python -m benchmarks.gridded", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    names = parser.parse_args().studies
    pinned = "Pinned to one core" if pin_to_one_core() else "Not pinned to a core"
    print(f"{describe_machine()}. {pinned}.")
    with tempfile.TemporaryDirectory(prefix="jaxloc-benchmarks-") as folder:
        os.environ["JAXLOC_KERNEL_CACHE"] = folder
        for name in names:
            print(f"\n{name}: {studies[name].__doc__}", flush=True)
            table = pd.DataFrame(studies[name]())
            print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)


if __name__ == "__main__":
    main()
