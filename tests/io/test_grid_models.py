"""3-D models in files, each written here as its format's own description has it."""

import h5netcdf
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file

import jaxloc
from tests.gridded import nodes_km, stations_at, tilted_km_s, tilted_time_s

AXES = [35.0, 35.4, 36.0], [-121.0, -120.0], [-1.0, 4.0, 9.0, 20.0]
VP_KM_S = np.random.default_rng(0).uniform(5, 7, (3, 2, 4)).round(3)
NODES = pd.DataFrame(nodes_km(*AXES).reshape(-1, 3), columns=["latitude", "longitude", "depth_km"])
NODES = NODES.assign(vp_km_s=VP_KM_S.ravel(), vs_km_s=VP_KM_S.ravel() - 2.5)


def check_nodes(model, nodes=NODES):
    found = model.velocities_at(*nodes.to_numpy().T[:3])
    np.testing.assert_allclose(found, nodes[["vp_km_s", "vs_km_s"]], atol=1e-5)


def test_a_table_of_nodes_is_read_in_any_order_and_written_back_as_it_was(tmp_path):
    model = jaxloc.load_model(NODES.sample(frac=1, random_state=0))
    check_nodes(model)
    jaxloc.write_grid_model(model, tmp_path / "nodes.csv")
    written = pd.read_csv(tmp_path / "nodes.csv").sort_values(list(NODES)[:3], ignore_index=True)
    pd.testing.assert_frame_equal(written, NODES)
    check_nodes(
        jaxloc.load_model(tmp_path / "nodes.csv", vp_vs=2), NODES.eval("vs_km_s = vp_km_s / 2")
    )


def test_other_headings_units_and_the_antimeridian_are_understood():
    nodes = NODES.assign(longitude=np.where(NODES["longitude"] < -120.5, 179.5, -179.5))
    table = {"Lat": nodes["latitude"], "Lon": nodes["longitude"], "z_m": 1000 * nodes["depth_km"]}
    table |= {"Vp (m/s)": 1000 * nodes["vp_km_s"], "Vp/Vs": nodes["vp_km_s"] / nodes["vs_km_s"]}
    model = jaxloc.load_model(pd.DataFrame(table))
    check_nodes(model, nodes)
    assert np.ptp(model.x_km) < 100


def test_one_profile_with_its_place_is_still_layers():
    assert isinstance(jaxloc.load_model(NODES[:4]), jaxloc.LayeredModel)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        (NODES.drop(5), "1 of the grid's 24 nodes have no row, .* longitude -120, depth_km 4"),
        (pd.concat([NODES, NODES[3:4]]), "row 24: this node was given before"),
        (NODES.assign(latitude=np.linspace(35, 36, 24)), "do not fill a rectilinear grid"),
        (NODES[:8], "two nodes or more along each axis, but has 1 of latitude"),
        (NODES.eval("vp_km_s = 1000 * vp_km_s"), "row 0: the P velocity, 6274, is not between"),
        (NODES.eval("vs_km_s = vs_km_s * (depth_km > 0)"), "row 0: the S velocity is 0"),
        (NODES.drop(columns="depth_km"), "missing column depth_km"),
        (NODES[:0], "two nodes or more"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(nodes, message):
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.load_model(nodes)


SIMUL = """\
 1.0  3  2  2   made up
 -10.0 0.0 30.0
 -5.0 5.0
 0.0 10.0
  2  1  1
  0  0  0
  0  0  0
 4.0 4.1 4.2
 4.5 4.6 4.7
 6.0 6.1 6.2
 6.5 6.6 6.7
"""


def test_simuls_x_points_west_and_its_y_turns_anticlockwise(tmp_path):
    (path := tmp_path / "MOD").write_text(SIMUL + " 2.0 2.0 2.0\n" * 4)
    # At the equator, 5 km north and 30 km west; and then the same, turned by a right angle.
    for turn_deg, place in ((0, (5 / 110.57, -30 / 111.32)), (90, (-30 / 110.57, -5 / 111.32))):
        model = jaxloc.load_model(path, model_origin=(0, 0, turn_deg))
        np.testing.assert_allclose(model.velocities_at(*place, 10), [6.7, 3.35], atol=1e-3)
    with pytest.warns(jaxloc.InputWarning, match="resampled"):
        jaxloc.write_grid_model(model, tmp_path / "nodes.csv", spacing_km=1)
    resampled = jaxloc.load_model(tmp_path / "nodes.csv").velocities_at(-0.1, 0.01, 3)
    np.testing.assert_allclose(resampled, model.velocities_at(-0.1, 0.01, 3), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "origin", "message"),
    [
        (SIMUL, None, "give --model-origin"),
        (SIMUL, (1, 2), "3 numbers"),
        (SIMUL, (120, 30, 0), "not a latitude"),
        (SIMUL[:-5], (0, 0, 0), "11 values for 12 nodes"),
        (SIMUL.replace("4.6", "4.6x"), (0, 0, 0), "line 9"),
        (SIMUL + " 3.4 3.5 3.6\n" * 4, (0, 0, 0), "is not Vp/Vs"),
        ("top_km,vp_km_s\n0,6\n", (0, 0, 0), "only for a SIMUL file"),
    ],
)
def test_a_faulty_simul_file_is_refused(text, origin, message, tmp_path):
    (tmp_path / "MOD").write_text(text)
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.load_model(tmp_path / "MOD", model_origin=origin)


def write_emc(path, waves, unit="km.s-1", is_hdf=False):
    """Depth first, with latitudes that fall and longitudes from 0 to 360."""
    axes = {"depth": AXES[2], "latitude": AXES[0][::-1], "longitude": np.add(AXES[1], 360)}
    with h5netcdf.File(path, "w") if is_hdf else netcdf_file(path, "w") as file:

        def add(name, dimensions, values, **attributes):
            make = file.create_variable if is_hdf else file.createVariable
            variable = make(name, dimensions, "f8") if is_hdf else make(name, "f8", dimensions)
            variable[:] = values
            (variable.attrs if is_hdf else variable._attributes).update(attributes)

        for name, values in axes.items():
            if is_hdf:
                file.dimensions[name] = len(values)
            else:
                file.createDimension(name, len(values))
            add(name, (name,), values, units="km" if name == "depth" else "degrees")
        for name, km_s in waves.items():
            add(name, tuple(axes), km_s[::-1].transpose(2, 0, 1), units=unit, missing_value=9999.0)
    return path


@pytest.mark.quick
@pytest.mark.parametrize("is_hdf", [False, True])
def test_emcs_netcdf_is_read_and_its_air_is_filled_from_beneath(is_hdf, tmp_path):
    waves = {"vp": 1000 * VP_KM_S, "vsv": 1000 * VP_KM_S - 2400, "vsh": 1000 * VP_KM_S - 2600}
    check_nodes(jaxloc.load_model(write_emc(tmp_path / "a.nc", waves, "m/s", is_hdf)))
    waves["vp"][0, 0, 0] = 9999
    with pytest.warns(jaxloc.InputWarning, match="1 of 24 nodes"):
        model = jaxloc.load_model(write_emc(tmp_path / "b.nc", waves, "m.s-1", is_hdf))
    assert model.velocities_at(35, -121, -1)[0] == pytest.approx(VP_KM_S[0, 0, 1])


def test_netcdf_without_absolute_p_velocities_is_refused(tmp_path):
    shear = write_emc(tmp_path / "s.nc", {"vs": VP_KM_S / 2})
    np.testing.assert_allclose(jaxloc.load_model(shear, vp_vs=2).vp_km_s.swapaxes(0, 1), VP_KM_S)
    (tmp_path / "cut.nc").write_bytes(shear.read_bytes()[:-40])
    for path, message in (
        (shear, "give --vp-vs"),
        (write_emc(tmp_path / "p.nc", {"vp": VP_KM_S}, "%"), "absolute values"),
        (tmp_path / "cut.nc", "damaged"),
    ):
        with pytest.raises(jaxloc.InputError, match=message):
            jaxloc.load_model(path)


GRID_KM = nodes_km(np.arange(-8, 9, 2), np.arange(-6, 7, 2), np.arange(-2, 11, 2))


def write_grid(path, values, kind, *lines, order="<"):
    sizes = " ".join(map(str, values.shape))
    first_km = "0 0" if kind == "TIME2D" else "-8 -6"
    text = "\n".join([f"{sizes} {first_km} -2.0 2.0 2.0 2.0 {kind} FLOAT", *lines, ""])
    path.write_text(text)
    values.astype(f"{order}f4").tofile(path.with_suffix(".buf"))
    return path


@pytest.mark.parametrize("order", "<>")
def test_nonlinlocs_velocities_are_those_of_its_cells_middles(order, tmp_path):
    km_s = tilted_km_s(GRID_KM + 1)
    write_grid(tmp_path / "m.P.mod.hdr", 2 / km_s, "SLOW_LEN", "TRANSFORM  NONE", order=order)
    s_path = write_grid(tmp_path / "m.S.mod.hdr", 500 * km_s, "VELOCITY_METERS", order=order)
    model, place_km = jaxloc.load_model(s_path), np.array([3.3, -4.2, 6.1])
    np.testing.assert_allclose(model.velocities_at(*place_km) * [1, 2], tilted_km_s(place_km), 1e-6)
    assert (model.x_km[0], model.x_km[-1], model.max_depth_km) == (-8, 8, 10)


def test_a_spacing_finer_than_a_headers_digits_is_refused_as_any_too_fine(tmp_path):
    with pytest.raises(jaxloc.InputError, match="give a wider spacing_km"):
        jaxloc.write_grid_model(jaxloc.load_model(NODES), tmp_path / "m.hdr", spacing_km=1e-7)


def test_a_geographic_model_comes_back_from_nonlinlocs_grids(tmp_path):
    model = jaxloc.load_model(NODES)
    jaxloc.write_grid_model(model, tmp_path / "m.hdr", spacing_km=1)
    assert "SLOW_LEN FLOAT\nTRANSFORM  TRANS_MERC" in (tmp_path / "m.S.mod.hdr").read_text()
    places = np.array([[35.2, -120.9, 1.5], [35.9, -120.2, 15]]).T
    found = jaxloc.load_model(tmp_path / "m.P.mod.buf").velocities_at(*places)
    np.testing.assert_allclose(found, model.velocities_at(*places), atol=2e-3)


@pytest.mark.parametrize(
    ("kind", "line", "rows", "message"),
    [
        ("SLOWNESS", "TRANSFORM GLOBAL", 9, "line 2: .* GLOBAL"),
        ("SLOWNESS", "TRANSFORM SIMPLE LatOrig 3", 9, "LongOrig"),
        ("SLOWNESS", "TRANSFORM SIMPLE LatOrig", 9, "pairs of names and values"),
        ("SLOWNESS", "CASCADING_GRID 1 5.0", 9, "cascading"),
        ("PROB_DENSITY", "", 9, "neither velocities nor times"),
        ("SLOWNESS", "", 2, "plane of a layered model"),
        ("TIME", "A 0 0 0", 9, "must be named"),
    ],
)
def test_a_nonlinloc_grid_that_is_no_model_is_refused(kind, line, rows, message, tmp_path):
    path = write_grid(tmp_path / "m.hdr", np.full((rows, 7, 7), 0.2), kind, line)
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.load_model(path)


def test_a_buffer_that_is_short_or_absent_is_refused(tmp_path):
    path = write_grid(tmp_path / "m.hdr", np.full((3, 3, 3), 0.2), "SLOWNESS")
    (tmp_path / "m.buf").write_bytes(bytes(100))
    with pytest.raises(jaxloc.InputError, match="100 bytes, where its header needs 108"):
        jaxloc.load_model(path)
    (tmp_path / "m.buf").unlink()
    with pytest.raises(jaxloc.InputError, match=r"m\.buf: cannot be read"):
        jaxloc.load_model(path)


@pytest.mark.parametrize("kind", ["TIME", "TIME2D"])
def test_nonlinlocs_time_grids_give_their_times(kind, tmp_path):
    sensors_km, source_km = np.array([[2.0, -2, 0], [-5.5, 3.1, -0.4]]), np.array([3.3, 1.2, 6.5])

    def time_s(places_km, sensor_km):
        straight_s = np.linalg.norm(places_km - sensor_km, axis=-1) / 5
        return tilted_time_s(places_km, sensor_km) if kind == "TIME" else straight_s

    for name, sensor_km in zip(("S00", "XX_S01_--"), sensors_km, strict=True):
        plane_km = nodes_km([0], range(0, 14, 2), range(-2, 11, 2)) + sensor_km * [1, 1, 0]
        values_s = time_s(GRID_KM if kind == "TIME" else plane_km, sensor_km)
        station = " ".join([name, *map(str, sensor_km)])
        path = write_grid(tmp_path / f"t.P.{name}.time.hdr", values_s, kind, station)
    stations = stations_at(sensors_km).assign(network="XX")
    times = jaxloc.travel_time_grids(jaxloc.load_model(path, vp_vs=2), stations)
    named = {"phase": ["P", "S"], "station": ["XX.S00", "XX.S01"]}
    picks = jaxloc.Observations.create(times, sensors_km[:, :2], **named)
    found_s = jax.jit(jaxloc.synthesise)(
        times, picks, jaxloc.Hypocentre.cartesian(*source_km)
    ).time_s
    np.testing.assert_allclose(found_s, time_s(source_km, sensors_km) * [1, 2], atol=1e-3)
    with pytest.raises(jaxloc.InputError, match="stations such as S00"):
        jaxloc.travel_time_grids(jaxloc.load_model(path), stations.assign(station=["A", "B"]))
