import os

import pytest

import jaxloc
from benchmarks.teleseismic import MODEL, make_catalogue
from tests.synthetic import seconds


@pytest.fixture(scope="session")
def catalogue():
    """Teleseismic events. Some have a blunder, and some so few picks that they get many starts."""
    made = make_catalogue(41, n_depths=8, seed=4)
    event, number = divmod(made.picks.index, 30)
    blunder_s = 40.0 * ((event % 5 == 1) & (number == 3))
    picks = made.picks.assign(time=made.picks.time + seconds(blunder_s))
    return made._replace(picks=picks[(event % 10 != 2) | (number < 8)].reset_index(drop=True))


@pytest.fixture(scope="session")
def located(catalogue):
    """The answer that every other way of running `catalogue` must give."""
    result = jaxloc.locate(catalogue.picks, catalogue.stations, MODEL)
    assert (result.origins.status == "converged").all()
    assert (~result.arrivals.used).sum() == 8
    return result


@pytest.fixture(scope="session")
def catalogue_files(catalogue, tmp_path_factory):
    """The arguments with which `jaxloc locate` reads `catalogue`."""
    folder = tmp_path_factory.mktemp("catalogue")
    picks, stations = folder / "picks.csv", folder / "stations.csv"
    catalogue.picks.to_csv(picks, index=False)
    catalogue.stations.to_csv(stations, index=False)
    return [str(picks), "--stations", str(stations), "--model", MODEL]


@pytest.fixture(scope="session")
def child_environment():
    """Lets another process use the code that this one has compiled."""
    return dict(os.environ)


@pytest.fixture(scope="session")
def layered_model():
    return jaxloc.LayeredModel([0.0, 4.0, 20.0], [5.7, 5.85, 6.5])
