"""Point-spread functions that users give."""

import json

import numpy as np
import pytest
from astropy.io import fits
from conftest import START, quick

from carruthers_tomo.config import load_config
from carruthers_tomo.errors import ConfigError, InputError
from carruthers_tomo.observations.psf import read_psf
from carruthers_tomo.pipeline import campaign
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.products.settings import effective
from carruthers_tomo.simulation import Simulation, simulate

RADII = np.append(0, np.geomspace(0.2, 60, 60))


def profile(radius, halo=0.05):
    """A core of 1.2 pixels rms, and a halo of 10."""
    return sum(share / w**2 * np.exp(-((radius / w) ** 2) / 2) for share, w in ((1 - halo, 1.2), (halo, 10)))


def table(path, halo=0.05):
    path.write_text(
        "radius_pixels,value\n" + "\n".join(f"{r},{v}" for r, v in zip(RADII, profile(RADII, halo), strict=True))
    )
    return path


@pytest.mark.parametrize("name", ["psf.csv", "psf.npy", "PSF.FITS"])
def test_every_form_gives_the_encircled_light_of_the_closed_form(tmp_path, name):
    image = 7 * profile(np.hypot(*(np.indices((111, 120)) - np.array([55.3, 61.4])[:, None, None])))
    {"csv": table, "npy": lambda p: np.save(p, image), "ITS": fits.PrimaryHDU(image).writeto}[name[-3:]](
        tmp_path / name
    )
    psf, radius = read_psf(tmp_path / name), np.array([4, 10, 20])
    outside = 0.95 * np.exp(-((radius / 1.2) ** 2) / 2) + 0.05 * np.exp(-((radius / 10) ** 2) / 2)
    np.testing.assert_allclose(1 - np.interp(radius, psf.radius_pixels, psf.encircled), outside, rtol=0.05)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("radius_arcsec,value\n0,1\n1,.5\n2,.1", "in pixels"),
        ("radius,value\n0,1\n1,.5\n1,.4\n2,.1", "a second value"),
        ("radius,value\n0,1\n1,.5", "three radii"),
        ("radius,value\n0,0\n1,0\n2,0", "zero"),
        ("radius,value\n0,0\n1,.5\n5,.97\n100,1", "half of the light"),
        ("x,y\n0,1", "radius_pixels"),
    ],
)
def test_a_doubtful_table_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "psf.csv").write_text(text)
    with pytest.raises(InputError, match=f"psf.csv.*{cause}"):
        read_psf(tmp_path / "psf.csv")


def test_a_doubtful_image_is_refused_by_name(tmp_path):
    for values in (np.ones(9), np.full((9, 9), np.nan), np.zeros((9, 9))):
        np.save(tmp_path / "psf.npy", values)
        with pytest.raises(InputError, match=r"psf\.npy"):
            read_psf(tmp_path / "psf.npy")
    with pytest.raises(ConfigError, match=r"instrument\.fit"):
        load_config(settings=["instrument.fit=false", f"instrument.wfi_psf={table(tmp_path / 'psf.csv')}"])


def test_a_measured_function_reaches_the_product_and_its_provenance(tmp_path):
    config = quick(f"instrument.wfi_psf={table(tmp_path / 'psf.csv')}")
    simulate(tmp_path / "l1c", Simulation(START, views=1, shrink=16), config)
    (file,) = retrieve([tmp_path / "l1c"], tmp_path / "p.nc", config).files
    found = file.load("instrument")
    assert found["wfi_blur_halo"].sel(halo_width=10) == pytest.approx(0.05, abs=0.01)
    assert found["wfi_blur_core"] == pytest.approx(1.44, abs=0.3)
    assert abs(found["nfi_blur_halo"]).max() < 0.02
    assert [each["name"] for each in json.loads(file.attributes["auxiliary_files"])] == ["psf.csv"]


def test_an_edit_outdates_products_but_does_not_reach_a_campaign(tmp_path):
    config = quick(f"instrument.nfi_psf={table(tmp_path / 'psf.csv')}")
    before = effective(config)
    job = campaign.freeze(campaign.define(tmp_path / "out", "c", (tmp_path,), config, None, None))
    table(tmp_path / "psf.csv", 0.02)
    assert effective(config) != before == effective(job.config)
    with pytest.raises(ConfigError, match=r"instrument\.nfi_psf"):
        campaign.define(tmp_path / "out", "c", (), config, None, None)
