"""Draws the manual's figures, beside this file: `python docs/figures/draw.py`."""

from pathlib import Path

from matplotlib.figure import Figure

import jaxloc

FOLDER = Path(__file__).parent
QUARRY = FOLDER.parents[1] / "tests/catalogue/cases/quarry-three-stations"
SOLVERS = ["gauss-newton", "damped-gauss-newton", "ballard-reeves", "step-halving", "lm", "newton"]


def india() -> Figure:
    example = jaxloc.example("india")
    event = jaxloc.locate(example.picks, example.stations, **example.options).event()
    near_moho = jaxloc.residual_planes(
        event, ["north"], nodes=121, half_width_km=30, depth_range_km=(0, 140)
    )
    return jaxloc.plots.iterates(jaxloc.compare(event, SOLVERS), near_moho)[0].figure


def posterior() -> Figure:
    result = jaxloc.locate(*(QUARRY / f"{name}.csv" for name in ("picks", "stations", "model")))
    return jaxloc.plots.posterior(jaxloc.posterior(result.event("10")))[0].figure


def catalogue() -> Figure:
    swarm = jaxloc.example("swarm")
    return jaxloc.locate(swarm.picks, swarm.stations, **swarm.options).plot()


if __name__ == "__main__":
    for draw in (india, posterior, catalogue):
        jaxloc.plots.save_figure(draw(), FOLDER / f"{draw.__name__}.png")
