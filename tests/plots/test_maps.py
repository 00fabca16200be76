import numpy as np
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic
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
