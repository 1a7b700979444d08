"""GSM and SM, against sunpy's frames."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import CartesianRepresentation
from conftest import START
from sunpy.coordinates import frames

from carruthers_tomo.converters.times import offline_astropy
from carruthers_tomo.converters.utc import HOUR
from carruthers_tomo.observations.geomagnetic import dipole_gse, to_gse
from carruthers_tomo.products import open_product

PEERS = {"GSM": frames.GeocentricSolarMagnetospheric, "SM": frames.SolarMagnetic}


def by_sunpy(vectors, time, frame):
    with offline_astropy() as Time:
        given = PEERS[frame](CartesianRepresentation(np.transpose(vectors) * u.R_earth), obstime=Time(time))
        return (
            given.transform_to(frames.GeocentricSolarEcliptic(obstime=Time(time))).cartesian.xyz.to_value(u.R_earth).T
        )


@pytest.mark.parametrize("frame", PEERS)
def test_the_axes_are_sunpys(frame):
    """Its GSE has the aberration, of 0.006 degrees. After 2020 its IGRF may be an older forecast."""
    for text, most_deg in (("2008-06-21T17:00", 0.01), ("2017-12-02T04:30", 0.01), ("2024-03-20T22:10", 0.04)):
        time = np.datetime64(text, "ms")
        found = to_gse(np.eye(3), np.full(3, time), frame)
        assert np.degrees(np.linalg.norm(found - by_sunpy(np.eye(3), time, frame), axis=1)).max() < most_deg


def test_the_dipoles_tilt_reaches_the_obliquity_plus_the_poles_colatitude():
    """IGRF-14 puts the pole at 80.8 degrees north in 2025. Past 2030 it is held."""
    hours = np.datetime64("2025-06-20", "ms") + HOUR * np.arange(48)
    assert np.degrees(np.arcsin(dipole_gse(hours)[:, 0].max())) == pytest.approx(23.44 + 9.2, abs=0.1)
    with pytest.warns(UserWarning, match="IGRF-14's dipole is held"):
        dipole_gse(np.array(["2031-01-01"], "M8[ms]"))


@pytest.mark.parametrize("frame", ["gsm", "Sm"])
def test_every_method_takes_a_frame(product_path, frame):
    product, times = open_product(product_path), START + HOUR * np.array([[30], [41]])
    points, rays = np.array([[3.0, 4, 1], [-2, 0, 7]]), np.array([[0, 1.0, 1], [1, 1, 0]])
    gse, along = (
        np.array([to_gse(each, np.repeat(time, 2), frame.upper()) for time in times]) for each in (points, rays)
    )
    for method in (product.density, product.hourly_density):
        np.testing.assert_allclose(method(points, times, frame=frame), method(gse, times))
        assert not np.allclose(method(points, times, frame=frame), method(points, times))
    np.testing.assert_allclose(product.column(points, rays, times, frame=frame), product.column(gse, along, times))
    found = product.profile([4, 9], rays[0], times[0, 0], frame=frame)
    np.testing.assert_allclose(found, product.profile([4, 9], along[0, 0], times[0, 0]))
    assert np.isnan(product.density(points, [None, START - HOUR], frame)).all()
    for call in (lambda: product.profile(4, frame="geo"), lambda: product.hourly_density(points, frame=None)):
        with pytest.raises(ValueError, match="frame must be one of GSE, GSM, SM"):
            call()
