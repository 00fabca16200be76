import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxloc
from tests import half_space


def new_axes(**options):
    return Figure().add_subplot(**options)


def test_a_map_across_the_antimeridian_draws_the_ellipse_to_size_and_strike():
    ellipse = {"semi_major_km": 50.0, "semi_minor_km": 10.0, "strike_deg": 60.0, "confidence": 0.9}
    origins = pd.DataFrame({"latitude": [-20, np.nan], "longitude": [179.9, np.nan], **ellipse})
    stations = pd.DataFrame({"station": ["$a^$", "B"], "latitude": -21, "longitude": [179, -179]})
    ax = new_axes()
    assert jaxloc.plots.station_map(origins, stations, ax) is ax
    ax.figure.draw_without_rendering()
    longitude, latitude = ax.collections[0].get_segments()[0][0]
    tip = Geodesic.WGS84.Inverse(-20, 179.9, latitude, longitude)
    assert (tip["s12"] / 1000, tip["azi1"]) == pytest.approx((50, 60), rel=0.005)
    assert np.ptp(ax.get_xlim()) < 5


def test_a_blunder_does_not_flatten_the_other_residuals():
    arrivals = pd.DataFrame(
        {"phase": ["P", "$S^$", "P"], "residual_s": [0.5, -1, 86400], "used": [True, True, False]}
    ).assign(distance_km=[10, 20, 30], distance_deg=[0.09, 0.18, 0.27])
    ax = jaxloc.plots.residuals(arrivals, new_axes())
    ax.figure.draw_without_rendering()
    assert ax.get_ylim() == (-3, 3)
    assert ax.get_xlabel() == "Distance (km)"


def test_the_shadow_of_the_ellipsoid_reaches_as_far_as_the_covariance_says():
    solution, interval = half_space.precise_event().solution, jaxloc.Interval()
    ax = jaxloc.plots.ellipsoid(solution, interval, new_axes(projection="3d"))
    reach_km = interval.scale(solution.fit, 3) * np.sqrt(np.diag(solution.covariance)[:2])
    np.testing.assert_allclose(np.max(ax.lines[-1].get_data_3d()[:2], 1), reach_km, rtol=1e-3)
    assert ax.zaxis_inverted()


def test_a_vertical_plane_has_depth_downwards_and_both_limits():
    planes = jaxloc.residual_planes(half_space.shallow_event(), ["east"], nodes=21)
    ax = jaxloc.plots.plane(planes, "east", ax=new_axes())
    assert ax.yaxis_inverted()
    assert [c.levels.tolist() for c in ax.collections[1:]] == [[planes.limit]] * 2
    with pytest.raises(jaxloc.InputError, match="east"):
        jaxloc.plots.plane(planes, "map")


def network(*places):
    """One epicentre at the first place, and a station at each of the others."""
    table = pd.DataFrame(places, columns=["latitude", "longitude"])
    ellipse = {"semi_major_km": 0.0, "semi_minor_km": 0.0, "strike_deg": 0.0, "confidence": 0.9}
    return table[:1].assign(**ellipse), table[1:].assign(station="A")


def scale_bar(ax):
    """The km that it says, and its length in pixels."""
    bar, label = (part for part in ax.get_children() if part.get_gid() == "scale bar")
    number, unit = label.get_text().split()[:2]
    pixels = np.ptp(bar.get_transform().transform(bar.get_xydata())[:, 0])
    return float(number.replace(",", "")) * {"km": 1, "m": 0.001}[unit], pixels


@pytest.mark.parametrize(
    ("latitude", "longitude", "reach_km"),
    [(46, 8, 0.2), (-17, 179.99, 40), (78, 16, 30), (89.9, 100, 300), (-90, 0, 5)],
)
def test_the_scale_bar_measures_geodesics_in_every_direction(latitude, longitude, reach_km):
    ends = [
        Geodesic.WGS84.Direct(latitude, longitude, a, 1000 * reach_km) for a in range(0, 360, 45)
    ]
    tables = network((latitude, longitude), *((end["lat2"], end["lon2"]) for end in ends))
    ax = jaxloc.plots.station_map(*tables, new_axes())
    for zoom in (1, 0.3):
        ax.set_xlim(np.mean(ax.get_xlim()) + zoom * np.ptp(ax.get_xlim()) * np.r_[-0.5, 0.5])
        ax.apply_aspect()
        sites, epicentre = (ax.transData.transform(line.get_xydata()) for line in ax.lines[:2])
        length_km, pixels = scale_bar(ax)
        measured_km = np.hypot(*(sites - epicentre).T) * length_km / pixels
        np.testing.assert_allclose(measured_km, reach_km, rtol=0.015)


def test_an_azimuthal_map_keeps_distance_and_azimuth():
    ax = jaxloc.plots.station_map(*network((27, 72), (-35, -60)), new_axes(), azimuthal=True)
    east_km, north_km = ax.lines[0].get_xydata()[0]
    path = Geodesic.WGS84.Inverse(27, 72, -35, -60)
    assert np.hypot(east_km, north_km) == pytest.approx(path["s12"] / 1000)
    assert np.degrees(np.arctan2(east_km, north_km)) == pytest.approx(path["azi1"])


SAHARA, AMAZON, SIBERIA, SOUTH_POLE = (24, 13), (-7, -63), (64, 112), (-87, 41)
PACIFIC, ATLANTIC, CASPIAN = (-12, -128), (27, -43), (42, 50.6)
CHUKOTKA_WEST, CHUKOTKA_EAST, BERING_SEA = (67.3, 176.6), (66.9, -177.3), (61.3, -178.7)
OCEANS = [PACIFIC, ATLANTIC]


@pytest.mark.parametrize(
    ("centre", "azimuthal", "land", "water"),
    [
        ((5, 170), False, [SAHARA, AMAZON, SIBERIA], OCEANS),
        ((50, 30), False, [SAHARA], [CASPIAN]),
        ((63, 179), False, [CHUKOTKA_WEST, CHUKOTKA_EAST], [BERING_SEA]),
        ((-42, -75), True, [SAHARA, AMAZON, SIBERIA, SOUTH_POLE], OCEANS),  # Asia is the rim.
    ],
)
def test_land_is_grey_and_water_is_white(centre, azimuthal, land, water):
    ax = Figure((6, 6)).add_subplot()
    jaxloc.plots.station_map(*network(centre, *land, *water), ax, azimuthal=azimuthal)
    for part in (*ax.lines, *ax.collections, *ax.texts, *ax.get_xgridlines(), *ax.get_ygridlines()):
        part.set_visible(False)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform(ax.lines[0].get_xydata()).astype(int).T
    is_white = np.asarray(canvas.buffer_rgba())[::-1][y, x, :3].min(1) == 255
    assert is_white.tolist() == [False] * len(land) + [True] * len(water)


def test_a_figure_of_its_own_has_the_style_and_changes_no_setting():
    before = dict(plt.rcParams) | {"backend": None}
    ax = jaxloc.plots.station_map(*network((46, 8), (46.1, 8.1)))
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    assert dict(plt.rcParams) | {"backend": None} == before
    assert {label.get_size() for label in ax.get_xticklabels()} == {
        jaxloc.plots.style()["xtick.labelsize"]
    }
