import jax
import jax.numpy as jnp
import numpy as np

import jaxloc
from tests import half_space
from tests.half_space import AROUND, IN_LINE, MODEL


def test_under_vmap_a_line_of_stations_gives_both_mirror_images_and_a_ring_gives_one():
    sites, source = np.stack([IN_LINE, AROUND[:6]]), (3.0, 9.0, 5.0)
    times_s = np.stack([half_space.times_s(network, source) for network in sites])

    def search(sites, time_s):
        observations = jaxloc.Observations.create(MODEL, sites, time_s, time_sigma_s=0.05)
        start, held = jaxloc.Hypocentre.cartesian(0.0, 0.0, 5.0), jaxloc.Constraints(fix_depth=True)
        return jaxloc.search_event(MODEL, observations, start, constraints=held)

    minima = jax.jit(jax.vmap(search))(jnp.asarray(sites), jnp.asarray(times_s))
    misfit, points = np.asarray(minima.misfit), minima.hypocentre
    assert (misfit < 1e-6).sum(1).tolist() == [2, 1]
    assert (misfit[:, :-1] <= misfit[:, 1:]).all()
    np.testing.assert_allclose(np.sort(points.north_km[0, :2]), [-9, 9], atol=1e-3)
    np.testing.assert_allclose(points.east_km[:, 0], 3, atol=1e-3)
    assert (points.depth_km == 5).all()
