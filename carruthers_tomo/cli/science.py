"""Commands for one retrieval, simulations and reports."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..converters.paths import as_path, matches
from ..errors import ConfigError, TomoError
from ..system.process import tune_memory
from .common import ConfigFile, End, Folder, Inputs, Kernels, Settings, Start, configure, reporting, time_range

Products = Annotated[list[Path], Argument(metavar="PRODUCT...", help="Product files, or folders of them.")]


def demo(out: Folder = Path("demo-output")) -> None:
    """Simulate two weeks of images, run the flow, and score the result."""
    with reporting():
        from ..demo import demo

        text = demo(as_path(out))
    print(text)


def retrieve(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="FILE.nc", help="The product. Its figure goes beside it.")],
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = None,
    end: End = None,
    kernels: Kernels = None,
) -> None:
    """Retrieve one window, by default of all the frames, without Prefect."""
    chosen, limits = configure(config, settings, kernels), time_range(start, end)
    with reporting():
        from ..pipeline.single import retrieve
        from ..products.inner import exobase_lines
        from ..system.progress import log

        tune_memory()
        product = retrieve(inputs, out, chosen, *limits)
        for meaning in (*product.quality[0].meanings(), *filter(None, [product.files[0].attributes.get("poor_fit")])):
            log.warning("%s", meaning)
    values = {str(name): float(v) for name, v in product.summary.isel(time=0).items() if v.dtype.kind != "M"}
    print(
        "Frames: {frames_used:.0f} used, {frames_flagged:.0f} flagged, {frames_rejected:.0f} rejected. "
        "Chi-squared {chi2:.2f}, angular coverage {angular_coverage:.1f} degrees, "
        "quality flag {quality_flag:.0f}.".format(**values)
    )
    print(product.files[0].attributes["corrections"])
    for label, text in exobase_lines(product.summary.isel(time=0)):
        print(f"{label}: {text}.")
    for line in (*product.files[0].announcements(), *filter(None, [product.files[0].attributes.get("sun_or_gas")])):
        print(line)
    if simulated := product.files[0].attributes.get("simulated"):
        print(simulated)
    print(f"Product: {out}\nFigure:  {out.with_suffix('.png')}")


def simulate(
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="The same as --out.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write in.")] = None,
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = "2026-03-15",
    end: End = None,
    days: Annotated[float, Option(help="From the first view to the last, without --end.")] = 14,
    views: Annotated[int, Option(help="Frames of each camera.")] = 10,
    model: Annotated[
        str, Option(help="solar_max, solar_min, geotail, fine_structure, chamberlain or kinetic.")
    ] = "solar_max",
    shrink: Annotated[int, Option(help="Divide the image size by this.")] = 1,
    release: Annotated[int, Option(help="The archive release to imitate, 1 or 2.")] = 2,
    storm: Annotated[float, Option(help="Peak of a 12-hour enhancement in the middle, such as 0.3.")] = 0,
    seed: Annotated[int, Option(help="For the noise, the pointing and the faults.")] = 0,
    faults: Annotated[float, Option(help="Size of the camera's faults: 0 for none, 1 for our guess at flight.")] = 0,
    roll: Annotated[str, Option(help="Of the detector: none, or shown or hidden in the headers.")] = "none",
) -> None:
    """Write synthetic L1C files and an SPK for a halo orbit about L1."""
    if (folder is None) == (out is None):
        raise ConfigError("give one folder to write in, as DIR or as --out DIR")
    chosen, (first, last), target = configure(config, settings), time_range(start, end), folder or out or Path()
    with reporting():
        from ..converters.utc import DAY
        from ..simulation import Simulation, simulate
        from ..simulation.archive import SPK_NAME

        assert first is not None
        days = days if last is None else float((last - first) / DAY)
        simulation = Simulation(first, days, views, model, shrink, release, seed, storm, faults=faults, roll=roll)
        paths = simulate(target, simulation, chosen)
    print(f"Wrote {len(paths)} L1C files and {SPK_NAME} in {target}")


def validate(
    out: Folder = Path("validation"),
    config: ConfigFile = None,
    settings: Settings = None,
    trials: Annotated[int, Option(min=1, max=10_000, help="Monte Carlo trials, of three retrievals each.")] = 24,
    seed: Annotated[int, Option(min=0, help="For the noise, the dates and the truths.")] = 0,
) -> None:
    """Test the retrieval against the mission's requirements and the paper's method."""
    chosen = configure(config, settings)
    with reporting():
        from ..simulation.validation import validate
        from ..system.files import check_writable

        check_writable(as_path(out) / "validation.md")
        text, passed = validate(as_path(out), chosen, trials, seed)
    print(f"{text}\nTables and figure: {out}")
    if not passed:
        raise TomoError("the mission's requirements are not met")


def check_device(
    device: Annotated[str, Argument(help="cuda or cuda:N, or cpu to run the same code there.")] = "cuda",
    config: ConfigFile = None,
    settings: Settings = None,
) -> None:
    """Compare a device with the CPU, in the projector and in a retrieval: agreement and speed."""
    chosen = configure(config, [*(settings or []), f"retrieval.device={device}"])
    with reporting():
        from ..simulation.device_check import check_device

        name, found = check_device(chosen)
    print(f"Device: {name}", *found, sep="\n")
    if not all(each.holds for each in found):
        raise TomoError("the device does not agree with the CPU: set retrieval.device=cpu")


def archive(products: Products, out: Folder) -> None:
    """Copy products for an ISTP archive, without their groups."""
    with reporting():
        from ..products.archive import write_archive

        paths = write_archive(products, out)
    print(f"Copy: {paths[0]}" if len(paths) == 1 else f"{len(paths)} copies in {out}")


def report(
    products: Products,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="By default, beside the first argument.")] = None,
) -> None:
    """Write one self-contained HTML page for a product or a series."""
    found = [path for given in products for path in matches(given)]
    first = next((path for path in found if path.suffix not in (".html", ".png")), found[0])
    out = out or (
        first / "report.html" if first.is_dir() else first.with_suffix(".series.html" if found[1:] else ".html")
    )
    if out.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"{out}: the report's name must end in .html")
    with reporting():
        from ..products import open_product
        from ..products.figures import Figures
        from ..products.report import write_report

        write_report(Figures(open_product(products)), as_path(out))
    print(f"Report: {out}")


def show(
    l1c_file: Annotated[Path, Argument(metavar="L1C_FILE", help="One camera's day.")],
    out: Annotated[Path, Option(metavar="FILE.png", help="The figure to write.")],
    time: Annotated[str | None, Option(metavar="UTC", help="The nearest frame is shown. By default the first.")] = None,
    product: Annotated[
        Path | None, Option(metavar="PRODUCT", help="Or a folder of them, for its model of the frame.")
    ] = None,
) -> None:
    """Draw a frame with Earth, the Sun's direction and what is masked; with a product, its model and the residual."""
    with reporting():
        from ..converters.utc import iso, parse_utc
        from ..products import frame_image, open_product
        from ..products.figures import is_our_figure, save_figure
        from ..products.image_figure import draw_frame

        if (path := as_path(out)).suffix.lower() != ".png":
            raise ConfigError(f"{out}: the figure's name must end in .png")
        if path.is_file() and not is_our_figure(path):
            raise ConfigError(f"{out} exists and is not a figure of ours: move it away, or choose another name")
        when = None if time is None else parse_utc(time, "--time")
        image = frame_image(l1c_file, when, open_product(product) if product else None)
        save_figure(draw_frame(image), path)
    print(f"{image.camera}'s frame of {iso(image.time)}: {out}")


def compare(
    first: Annotated[Path, Argument(metavar="A", help="A product, or a folder of them.")],
    second: Annotated[Path, Argument(metavar="B", help="Another.")],
    out: Annotated[Path, Option(metavar="FILE.html", help="The page to write.")],
) -> None:
    """Show where and when B differs from A, in per cent and in sigma, with the settings that differ."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"{out}: the page's name must end in .html")
    with reporting():
        from ..products import open_product
        from ..products.comparison import summary, write_comparison

        found = write_comparison(open_product(first), open_product(second), (str(first), str(second)), as_path(out))
    print(f"B beside A: {summary(found)}.\nDetails: {out}")


def series(
    products: Products,
    out: Annotated[Path, Option(metavar="FILE.csv", help="The table to write.")],
    point: Annotated[
        list[str] | None, Option(metavar="X,Y,Z", help="In Re, for every hour; repeatable. By default 10,0,0.")
    ] = None,
    trajectory: Annotated[Path | None, Option(metavar="FILE", help="A table of time, x, y and z, in Re or km.")] = None,
    frame: Annotated[str | None, Option(help="GSE, GSM or SM. By default that of the file's header, or GSE.")] = None,
    start: Start = None,
    end: End = None,
) -> None:
    """Write the hourly density at points, or along a trajectory, as CSV."""
    limits = time_range(start, end)
    with reporting():
        from ..products.tables import export_series

        rows = export_series(products, as_path(out), point or [], trajectory and as_path(trajectory), frame, *limits)
    print(f"{rows} rows in {out}")


def export(
    products: Products,
    form: Annotated[str, Option("--format", metavar="NAME", help="heidi, for that model's table; vtk, for ParaView.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    time: Annotated[
        str | None, Option(metavar="UTC", help="For the gas as it then was. Without it, one product's calm gas.")
    ] = None,
) -> None:
    """Write the density as another program reads it."""
    with reporting():
        from ..converters.utc import parse_utc
        from ..products.exports import export

        what = export(products, form, as_path(out), None if time is None else parse_utc(time, "--time"))
    print(f"Wrote {what} in {out}")


def show_config(config: ConfigFile = None, settings: Settings = None, kernels: Kernels = None) -> None:
    """Print the effective configuration as commented TOML."""
    from ..config import to_toml

    print(to_toml(configure(config, settings, kernels)), end="")
