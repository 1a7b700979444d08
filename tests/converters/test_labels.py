"""The labels of pandas and xarray count."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from carruthers_tomo import ViewGeom
from carruthers_tomo.converters.arrays import PER_CM3, RAYLEIGH, as_floats, as_points
from carruthers_tomo.converters.labels import aligned, times_of

POINTS = np.array([[4.0, -3, 1], [0, 5, 2], [6, 0, 0]])
ZYX = {"axis": ["z", "y", "x"]}


@pytest.mark.parametrize(
    "given",
    [
        pd.DataFrame(POINTS),
        pd.DataFrame(POINTS[:, ::-1], columns=["Z", "Y", "X"]),
        pd.DataFrame(6371 * POINTS, columns=["x_gse_km", "y_gse_km", "z_gse_km"]),
        pd.DataFrame(POINTS[:, ::-1], columns=["z", "y", "x"]).to_records(index=False),
        xr.DataArray(POINTS[:, ::-1].T, ZYX, ("axis", "point")),
        xr.DataArray(6371 * POINTS, attrs={"UNITS": "km", "frame": "gse"}),
        xr.DataArray(POINTS, attrs={"units": "R_E"}),
    ],
)
def test_points_count_by_their_labels(given):
    np.testing.assert_allclose(as_points("points", given), POINTS)


@pytest.mark.parametrize(
    "given",
    [
        pd.DataFrame(POINTS, columns=["r", "lat", "lon"]),
        pd.DataFrame(POINTS, columns=["x_gsm", "y_gsm", "z_gsm"]),
        xr.DataArray(POINTS, {"axis": ["r", "theta", "phi"]}, ("point", "axis")),
        xr.DataArray(POINTS, attrs={"COORDINATE_SYSTEM": "GEO"}),
        xr.DataArray(POINTS, attrs={"units": "furlongs"}),
    ],
)
def test_points_with_other_labels_are_refused(given):
    with pytest.raises(ValueError, match="points"):
        as_points("points", given)


@pytest.mark.parametrize(
    ("units", "wanted", "size"),
    [
        ("kR", RAYLEIGH, 1e3),
        ("1e10 m-2 s-1", RAYLEIGH, 1),
        ("kR^2", "R2", 1e6),
        ("m-3", PER_CM3, 1e-6),
        ("/cm3", PER_CM3, 1),
    ],
)
def test_a_units_attribute_is_converted(units, wanted, size):
    assert as_floats("it", xr.DataArray([2.0], attrs={"units": units}), wanted) == pytest.approx([2 * size])


def test_a_geometry_takes_columns_by_name_and_no_unit_of_length():
    starts = pd.DataFrame(POINTS[:, ::-1], columns=["z", "y", "x"])
    np.testing.assert_array_equal(ViewGeom(starts, -POINTS).ray_starts, POINTS)
    with pytest.raises(ValueError, match="plain numbers"):
        ViewGeom(xr.DataArray(POINTS, attrs={"units": "km"}), -POINTS)


def test_dimensions_broadcast_by_name_and_times_come_with_points():
    image = xr.DataArray(POINTS, dims=("view", "ray"))
    np.testing.assert_array_equal(aligned(image.T, image), POINTS)
    assert aligned(image[:, 0], image).shape == (3, 1)
    times = pd.date_range("2026-03-15", periods=3)
    np.testing.assert_array_equal(times_of(xr.DataArray(POINTS.T, {"time": times} | ZYX, ("axis", "time"))), times)
    np.testing.assert_array_equal(times_of(pd.DataFrame(POINTS, times)), times)
