"""Units, masks, times and paths, as scientists pass them to each public function."""

import shutil
from datetime import UTC, date, datetime, timedelta, timezone
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from astropy.table import MaskedColumn
from astropy.time import Time
from astropy.utils.masked import Masked
from conftest import START, quick

from carruthers_tomo import ConeRectGeom, Operator, ParallelGeom, SphericalGrid, ViewGeom, open_product
from carruthers_tomo.config import Config, load_config
from carruthers_tomo.converters.arrays import RE, as_floats
from carruthers_tomo.converters.times import as_times
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import ConfigError, InputError
from carruthers_tomo.observations import bin_file, find_l1c
from carruthers_tomo.physics import Medium, radiance, zoennchen2015
from carruthers_tomo.projector.loss import SquareLoss
from carruthers_tomo.projector.raytracer import sph2cart
from carruthers_tomo.retrieval import retrieve_rays
from carruthers_tomo.simulation.experiments import observe

KM, THIN, NAN = 6371 * u.km, Medium(False), np.nan
close = np.testing.assert_allclose


@pytest.mark.parametrize(
    "given",
    [
        [6371 * u.km, NAN, 12_742_000 * u.m],
        (1, None, 2),
        [1, np.ma.masked, 2],
        np.ma.masked_equal([1, -999, 2], -999),
        np.ma.masked_array([1, 7, 2] * KM, [0, 1, 0]),
        Masked([1, 7, 2] * KM, [False, True, False]),
        MaskedColumn([6371, 7, 12742], mask=[0, 1, 0], unit="km"),
        xr.DataArray([1, NAN, 2], attrs={"units": "6371 km"}),
        pd.Series([1, pd.NA, 2], dtype="Int64"),
        np.array([1, pd.NA, 2], object),
        torch.tensor([1, NAN, 2], requires_grad=True),
    ],
    ids=lambda given: type(given).__name__,
)
def test_units_are_converted_and_masked_values_are_missing(given):
    close(as_floats("x", given, RE), [1, NAN, 2])


@pytest.mark.parametrize(
    "call",
    [
        lambda: as_floats("x", 3 * u.s, RE),
        lambda: as_floats("x", SimpleNamespace(units=object(), magnitude=3), RE),
        lambda: ViewGeom([7e4, 0, 0] * u.km, [1, 0, 0]),
        lambda: ConeRectGeom((2, 2), (7e4 * u.km, 0, 0)),
        lambda: ParallelGeom((2, 2), (5, 0, 0), size=[1, 1] * u.km),
        lambda: SphericalGrid(size_r=[0, 1] * u.km),
        lambda: Operator(SphericalGrid((1, 1, 1)), ViewGeom((5, 0, 0), (-1, 0, 0)))(np.ones((1, 1, 1)) / u.m**3),
        lambda: sph2cart([1, 90 * u.deg, 0]),
        lambda: Medium(temperature=3 * u.km),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused(call):
    with pytest.raises(ValueError, match="has the unit"):
        call()


def test_the_projector_converts_angles_and_times():
    cone = ConeRectGeom((3, 3), (5, 0, 0), lookdir=[-2, 0, 0] * u.km, fov=[0.2, 0.4] * u.rad)
    close(cone.rays, ConeRectGeom((3, 3), (5, 0, 0), fov=np.degrees([0.2, 0.4])).rays)
    grid = SphericalGrid((2, 1, 2, 2), size_t=[0, 2] * u.min, size_e=[0, 90] * u.deg, a_b=[0, 0.25] * u.cycle)
    close([grid.size.t, grid.size.e, grid.size.a], [(0, 120), (0, np.pi / 2), (0, np.pi / 2)])
    for times in (Time(["2026-03-10T00:01:09.184"], scale="tt"), ["20260310"], pd.DatetimeIndex([START], tz="UTC")):
        assert SphericalGrid((1, 1, 1), t=times).nptime[0] == START


def test_the_physics_converts():
    geom = ViewGeom((230, 0, 0), (-230, 5, 0))
    in_si = radiance(lambda x: zoennchen2015(x.numpy() * KM).numpy() * 1e6 / u.m**3, geom, 0.12 / u.min, THIN)
    close(in_si, radiance(zoennchen2015, geom, 2e-3, THIN))
    kinetic = Medium(exobase_temperature=0.9 * u.kK, satellite_radius_re=4 * KM)
    close([kinetic.exobase_kelvin, kinetic.satellite_radius_re], [900, 4])
    profile = Medium(temperature=[(3 * KM, 726.85 * u.deg_C), (5, 500)], velocities="isothermal")
    close(profile.kelvin_at(4 * KM), 750)


def test_one_missing_ray_is_one_nan(path):
    starts = np.ma.masked_equal([[5.0, 0, 0], [5, -999, 0], [5, 0, 0], [5, 0.6, 0]], -999)
    geom = ViewGeom(starts, [[-1, 0, 0], [-1, 0, 0], [NAN, 0, 0], [-1, 0, 0]])
    op, x = Operator(SphericalGrid((2, 2, 2)), geom, **path), torch.ones(2, 2, 2, dtype=torch.float64)
    close(op(x).cpu(), [2, NAN, NAN, 1.6])
    assert geom.mask.tolist() == [True, False, False, True]
    assert float(op.T(op(x)).sum()) == pytest.approx(6.56)
    geom.mask = None
    (loss := SquareLoss()(op, torch.zeros(4), x.requires_grad_(), x)).backward()
    assert loss.item() == pytest.approx(6.56 / 2)
    assert x.grad.isfinite().all()
    assert radiance(zoennchen2015, geom, medium=THIN).isnan().tolist() == [False, True, True, False]


def test_a_product_converts_and_keeps_gaps(product_path):
    product, points = open_product(product_path), np.array([[6.0, 0, 0], [0, 5, 1]])
    gappy = Masked(points * KM, [[False, True, False], [False] * 3])
    for given, plain in (
        (product.density(gappy), product.density(points)),
        (product.estimate().at(gappy), product.density(points)),
        (product.profile(gappy[:, 1]), product.profile([6, 5])),
        (product.profile(gappy[:, 1], [0, 3, 0] * u.km), product.profile([6, 5], (0, 1, 0))),
        (product.column(gappy, [0, 0, 1] * u.km / u.s), product.column(points, (0, 0, 1))),
        (product.density(points, [None, Time(product.times[0]).tai]), product.density(points)),
    ):
        close(given, np.array(plain) * [NAN, 1])
    assert np.isnan(product.column([NAN, 0, 0], (0, 0, 1))).all()


def test_a_retrieval_converts_and_leaves_out_what_is_masked():
    data = observe(lambda _: zoennchen2015, START + 5 * DAY * np.arange(2), quick(), np.random.default_rng(0))
    lost = np.random.default_rng(1).random((3, *data.radiance.shape)) < 0.1
    light, variance, g = (
        Masked(np.where(gone, 7, values) * unit, gone)
        for gone, values, unit in zip(
            lost, (data.radiance / 1e3, data.variance / 1e6, 0.12), (u.kR, u.kR**2, 1 / u.min), strict=True
        )
    )
    given = retrieve_rays(data.geom, light, variance, config=quick(), times=Time(data.times).tt, g_factor=g)
    plain = np.where(lost.any(0), NAN, data.radiance)
    expected = retrieve_rays(data.geom, plain, data.variance, config=quick(), times=data.times)
    close(given.estimate.shell_mean([4, 8]), expected.estimate.shell_mean([4, 8]), rtol=1e-5)
    assert given.times == expected.times
    assert given.used_rays == expected.used_rays


SIX = datetime(2026, 12, 13, 6)
TOKYO = SIX.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=9)))


@pytest.mark.parametrize(
    "given",
    [
        *("2026-12-13T06", "2026-12-13 06:00 UTC", "20261213T060000Z", "2026-12-13T15:00+09:00", b"2026-12-13T06:00"),
        *(SIX, TOKYO, pd.Timestamp(TOKYO), pd.Series([TOKYO]), pd.DatetimeIndex([TOKYO]), xr.DataArray([SIX])),
        *(np.datetime64(SIX, "ns"), Time("2026-12-13T06:00:37", scale="tai"), [Time(61387.25, format="mjd").tdb]),
    ],
    ids=repr,
)
def test_every_spelling_of_a_time_gives_the_same(given):
    assert as_times("time", given).ravel().tolist() == [SIX]


def test_dates_gaps_and_what_is_no_time():
    assert as_times("time", ["20261213", date(2026, 12, 13)]).tolist() == [datetime(2026, 12, 13)] * 2
    gappy = Time([SIX, SIX])
    gappy[0] = np.ma.masked
    for given in (gappy, [pd.NaT, SIX], pd.Series([None, TOKYO]), np.ma.masked_array(["?", "20261213T06"], [1, 0])):
        assert as_times("time", given).tolist() == [None, SIX]
    for given in ("2026347", "202612", "13/12/2026", 2026, 61387.25, np.datetime64("20261213"), DAY, 3 * u.day):
        with pytest.raises(ValueError, match="^time "):
            as_times("time", given)


def test_paths_mean_what_they_do_in_a_shell(archive, series, tmp_path, monkeypatch, cli):
    home = tmp_path / "my [old] home"
    shutil.copytree(series, home / "products")
    (home / "l1c").symlink_to(archive)
    (home / "flux_2026.csv").touch()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(home)
    assert len(find_l1c("~/l1c/*WFI*031[01]*")) == 2
    assert find_l1c(["l1?/**/*"]) == find_l1c(["l1c"])
    product, config = open_product("products/*"), Config(physics={"solar_flux": "flux*.csv"})
    binned = bin_file("~/l1c/*NFI*0310*", "~/b.nc", quick(), "20260310T06", date(2026, 3, 11))
    monkeypatch.chdir(tmp_path)
    assert product.density((5, 0, 0), product.times)[0].all()
    assert len(open_product("~/products/1.*").times) == 1
    assert config == load_config(settings=["physics.solar_flux=~/flux_????.csv"])
    assert config.physics.solar_flux.exists()
    assert len(list(binned.read([0]))) == len(binned.infos) == 1
    assert cli("archive", "~/products/0*", "--out=~/copies")[0] == 0
    assert any((home / "copies").iterdir())
    with pytest.raises(ConfigError, match="matches 2 files"):
        load_config(settings=["physics.solar_flux=~/products/*.nc"])
    with pytest.raises(InputError, match=r"\*\.nc: no such file"):
        find_l1c(["*.nc"])
