"""What a reader of the report is shown."""

import re
import shutil
from html.parser import HTMLParser

import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import DATA, START, quick
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm

from carruthers_tomo import ViewGeom, open_product
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations.masks import is_modelled
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, radiance
from carruthers_tomo.products import diagnostics, write_product
from carruthers_tomo.products.figures import Figures
from carruthers_tomo.products.light import read_light
from carruthers_tomo.products.planes import over_sphere
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe

TRUTH = make_truth("solar_max")


@pytest.fixture(scope="module")
def thick(tmp_path_factory):
    """A product with full transfer and no flag."""
    config, path = quick("physics.optical_depth=true"), tmp_path_factory.mktemp("thick") / "p.nc"
    data = observe(lambda _: TRUTH, START + 10 * DAY * np.arange(3), config, np.random.default_rng(0), 60)
    write_product(path, data.retrieve(config))
    return path


def page_of(cli, source, folder):
    assert cli("report", source, "--out", folder / "r.html")[0] == 0
    return (folder / "r.html").read_text()


def test_the_report_is_self_contained_and_keeps_text_as_text(series, tmp_path, cli):
    hostile = "<img src=x onerror=alert(1)>"
    shutil.copy(series / "0.nc", tmp_path)
    with netCDF4.Dataset(shutil.copy(series / "1.nc", tmp_path / f"{hostile}.nc"), "a") as product:
        product.institution = "<script>alert(2)</script>"
        product["retrieval/instrument/wfi_gain"].long_name = "<script>alert(3)</script>"
        product["quality_flag"][0] = 1

    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, attrs: tags.append((tag, dict(attrs))), text.append
    parser.feed(page_of(cli, tmp_path, tmp_path))
    sources = [attrs.get("src") or attrs["href"] for _, attrs in tags if {"src", "href"} & attrs.keys()]
    sources = [source for source in sources if not source.startswith("#")]
    assert len(sources) == 11
    assert all(source.startswith("data:image/png") for source in sources)
    assert "script" not in dict(tags)
    assert "Time series" in text
    wanted = hostile, "<script>alert(2)", "<script>alert(3)", "Not fit to publish", "biases"
    assert all(words in "".join(text) for words in wanted)


@pytest.mark.parametrize(
    ("changes", "flag", "colour", "words"),
    [
        ({}, 0, "good", "Good"),
        ({"transfer": "thin"}, 0, "caution", "Usable with care"),
        ({"simulated": "All files are simulated."}, 0, "caution", "A simulation"),
        ({}, 4, "caution", "Usable with care"),
        ({"transfer": "thin"}, 6, "bad", "Not fit"),
    ],
)
def test_one_window_has_one_verdict_and_no_time_series(thick, no_figures, cli, tmp_path, changes, flag, colour, words):
    with netCDF4.Dataset(path := shutil.copy(thick, tmp_path), "a") as product:
        product.setncatts(changes)
        product["quality_flag"][0] = flag
    page = page_of(cli, path, tmp_path)
    ((found, headline),) = re.findall(r'class="verdict (\w+)">\s*<strong>([^<]*)', page)
    assert found == colour
    assert headline.startswith(words)
    assert "Time series" not in page
    assert ("biased low" in page) == ("transfer" in changes)


@pytest.mark.parametrize("name", ["quiet.nc", "storm.nc"])
def test_the_first_releases_products_have_reports(cli, tmp_path, name):
    page = page_of(cli, DATA / "format1" / name, tmp_path)
    assert ">Error budget</h2>" in page
    assert "instrument's terms" not in page


def test_the_ratio_to_the_spherical_mean_weighs_by_area():
    e = np.pi * (np.arange(90) + 0.5) / 90
    shape = np.broadcast_to((1 + 0.6 * (np.cos(e) ** 2 - 1 / 3))[:, None], (2, 90, 4))
    np.testing.assert_allclose(over_sphere(xr.DataArray(shape * [[[700]], [[3]]])), shape, rtol=1e-4)


def test_what_the_data_do_not_determine_is_hatched(thick):
    figures = Figures(open_product(thick))
    share = figures.fields["data_fraction"]
    share[:] = np.where(abs(share["azimuth"]) > 90, 0.2, 0.9)  # the night side
    xy, xz, *_ = figures.overview().axes
    for ax in (xy, xz):
        (area,) = (each.get_paths()[0].get_extents() for each in ax.collections if any(each.hatches))
        assert area.x0 < -24
        assert area.x1 < 1
    share[:] = 0.9
    assert not any(any(each.hatches) for each in figures.overview().axes[0].collections)


def test_the_transfers_correction_is_that_of_the_true_gas(thick, product_path):
    found = open_product(thick).files[0].load("transfer")
    start = found["position"].values
    rays = polar_rays(start, found["impact"].values[:, None], np.radians(np.arange(15, 360, 30)))
    fitted = read_light(open_product(thick).files[0], open_product(thick).estimate()).medium
    ratio = np.divide(
        *(radiance(TRUTH, ViewGeom(start, rays), medium=each).numpy() for each in (fitted, Medium(False)))
    )
    lit = is_modelled(np.tile(start, (ratio.size, 1)), rays.reshape(-1, 3)).reshape(ratio.shape)
    for end, summary in (("", np.nanmean), ("_least", np.nanmin), ("_most", np.nanmax)):
        np.testing.assert_allclose(found[f"radiance_ratio{end}"], summary(np.where(lit, ratio, np.nan), 1), atol=0.005)
    np.testing.assert_allclose(open_product(product_path).files[0].load("transfer")["radiance_ratio"], 1, atol=1e-5)


def test_the_budget_and_the_terms_are_the_products(thick):
    figures = Figures(open_product(thick))
    lines = {line.get_label(): line.get_ydata() for line in diagnostics.budget(figures.fields, None).axes[0].lines}
    assert list(lines) == ["Total", "Noise", "Structure", "Instrument", "Transfer"]
    shell = figures.fields.isel(r=3)
    assert lines["Transfer"][3] == pytest.approx(
        100 * (shell["density_uncertainty_transfer"] / shell["density"]).median()
    )
    terms = figures.file.load("instrument")
    numbers = {name: list(map(float, text.split()[:3:2])) for name, text, _ in diagnostics.instrument_numbers(terms)}
    sigma = float(terms["wfi_pointing_row_uncertainty"])
    assert numbers["wfi_pointing_row"] == pytest.approx([float(terms["wfi_pointing_row"]), sigma], abs=0.05 * sigma)
    assert "nfi_gain" not in numbers
    assert len(diagnostics.instrument(terms).axes) == 4


def test_faint_images_show_and_no_legend_hides_the_orbit(product_path):
    figures = Figures(open_product(product_path))
    for ax in figures.images(3.0).axes[::3]:
        mesh = ax.collections[0]
        assert isinstance(mesh.norm, LogNorm)
        assert np.ma.median(mesh.norm(mesh.get_array())) > 0.3
    figure = figures.geometry(figures.file.load("frames"))
    FigureCanvasAgg(figure).draw()
    assert figure.axes[0].get_legend().get_window_extent().y0 >= figure.axes[0].bbox.y1 - 1
