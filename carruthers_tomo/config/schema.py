"""Every setting, with its default, limits and meaning."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ..converters.paths import one_match
from ..converters.utc import iso, parse_utc
from ..errors import TomoError
from .migration import migrated

MAX_WINDOW_DAYS = 200
MAX_STORM_DAYS = 31
MAX_VOXELS = 20_000_000
_Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_Upper = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
_Transfer = BeforeValidator(
    lambda value: (
        re.sub(r"line[-_ ]?cent(re|er)", "line_centre", value.strip().lower()) if isinstance(value, str) else value
    )
)
# The physics keys that say how a kinetic gas moves, and all those that apply to no other gas.
MOTION_KEYS = ("exobase_temperature", "satellite_radius_re", "hot_share", "hot_temperature")
KINETIC_KEYS = (*MOTION_KEYS, "satellite_radius_uncertainty", "hot_share_uncertainty")
EXOBASE_KELVIN = (400.0, 3000.0)
# The keys that name a table or an image, by section.
AUXILIARY_KEYS = (
    ("physics", "solar_flux"),
    ("physics", "albedo"),
    ("instrument", "nfi_psf"),
    ("instrument", "wfi_psf"),
)


def _spelled_time(value: Any) -> str:
    """Return a time, which TOML may have parsed, in one spelling."""
    try:
        return iso(parse_utc(value.isoformat() if isinstance(value, date) else str(value), "each time"))
    except TomoError as error:
        raise ValueError(str(error)) from None


_Time = Annotated[str, BeforeValidator(_spelled_time)]


class _Section(BaseModel):
    """A table of the configuration. It refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("*")
    @classmethod
    def _settle_paths(cls, value: Any) -> Any:
        return one_match(value, ValueError) if isinstance(value, Path) else value


def _is_kinetic(physics: Mapping[str, Any]) -> bool:
    return [physics.get(key) for key in ("optical_depth", "transfer", "velocities")] == [True, "full", "kinetic"]


def _kelvin_sigma(physics: dict[str, Any]) -> float:
    """Return the temperature's default 1 sigma.

    An exobase's temperature varies by this much over a solar cycle. The line of an isothermal gas is less sure.
    """
    return 150.0 if _is_kinetic(physics) else 200.0


class Physics(_Section):
    """These keys say how sunlight becomes the gas's light, and how well that is known."""

    g_factor: float | None = Field(
        None, ge=5e-4, le=1e-2, examples=[2e-3], description="Scattering rate at Earth, 1/s. Density scales as 1/g."
    )
    solar_flux: Path | None = Field(
        None, examples=["lyman_alpha.csv"], description="LISIRD Lyman-alpha irradiance CSV, for a g per frame."
    )
    optical_depth: bool = Field(True, description="Apply radiative transfer. If false, the gas is optically thin.")
    temperature: float | tuple[tuple[float, float], ...] = Field(
        1000.0,
        description="K, or for a gas that is not kinetic a profile [[Re, K], ...] held past its ends.",
    )
    albedo: Path | None = Field(
        None, examples=["albedo.csv"], description="CSV of r_re, sza_deg and albedo, in place of full transfer."
    )
    transfer: Annotated[Literal["full", "line_centre"], _Transfer] = Field(
        default_factory=lambda given: "line_centre" if given.get("albedo") else "full",
        description="full, or line_centre for the TomoSphero paper's extinction, which biases flight data.",
    )
    velocities: Annotated[Literal["kinetic", "isothermal"], _Lower] = Field(
        "kinetic", description="In full transfer: kinetic, or isothermal for a gas at rest, which biases flight data."
    )
    exobase_temperature: float | None = Field(
        None,
        ge=EXOBASE_KELVIN[0],
        le=EXOBASE_KELVIN[1],
        examples=[1000.0],
        description="K, of a kinetic gas at 500 km. Without it, physics.temperature.",
    )
    temperature_uncertainty: float = Field(
        default_factory=_kelvin_sigma,
        ge=0,
        le=1000,
        description="1 sigma in K of the exobase's temperature. Or of an isothermal gas's, and then 200 by default.",
    )
    satellite_radius_re: float = Field(
        3.2, ge=1, le=30, description="The perigee at which half of the satellite atoms' orbits are filled."
    )
    satellite_radius_uncertainty: float = Field(0.4, ge=0, le=2, description="1 sigma of that radius's logarithm.")
    hot_share: float = Field(0.0, ge=0, le=0.5, description="The fraction of the exobase's atoms that are hot.")
    hot_share_uncertainty: float = Field(0.005, ge=0, le=0.5, description="1 sigma of that fraction.")
    hot_temperature: float = Field(5000.0, ge=1000, le=50_000, description="K, of the hot atoms at the exobase.")
    scale_uncertainty: float = Field(
        0.15, ge=0, le=1, description="1 sigma of g and the absolute calibration together, as a fraction."
    )

    @property
    def is_kinetic(self) -> bool:
        """Whether the line follows the atoms' motion, which only full transfer can do."""
        return _is_kinetic(vars(self))

    @field_validator("temperature", mode="wrap")
    @classmethod
    def _check_temperature(cls, value: Any, handler: Any) -> Any:
        """Accept one temperature, or a profile of them by radius."""
        try:
            value = handler(value)
        except ValueError:
            raise ValueError("should be a number or a list of [Re, K] pairs") from None
        pairs = ((3.0, value),) if isinstance(value, float) else value
        radii = [radius for radius, _ in pairs]
        if not pairs or not all(100 <= kelvin <= 100_000 for _, kelvin in pairs):
            raise ValueError("should lie between 100 and 100000 K")
        if radii != sorted(set(radii)) or not 1 <= radii[0] <= radii[-1] <= 1000:
            raise ValueError("should have increasing radii between 1 and 1000 Re")
        return value

    @model_validator(mode="after")
    def _exobase_is_known(self) -> Self:
        """Refuse a kinetic gas that has no single temperature to start from."""
        kelvin, (least, most) = self.exobase_temperature or self.temperature, EXOBASE_KELVIN
        if self.is_kinetic and not (isinstance(kelvin, float) and least <= kelvin <= most):
            raise ValueError(
                f"a kinetic gas starts from one temperature of {least:g} to {most:g} K, which physics.temperature is "
                "not: give physics.exobase_temperature, or set physics.velocities=isothermal"
            )
        return self

    @model_validator(mode="after")
    def _one_source_of_g(self) -> Self:
        if self.g_factor is not None and self.solar_flux is not None:
            raise ValueError("give physics.g_factor or physics.solar_flux, not both")
        return self

    @model_validator(mode="after")
    def _one_source_of_diffuse_light(self) -> Self:
        if self.optical_depth and self.albedo is not None and self.transfer == "full":
            raise ValueError(
                "physics.transfer=full computes the light that physics.albedo stands for: "
                "remove the table, or set physics.transfer=line_centre"
            )
        return self


class Instrument(_Section):
    """These keys say what is known of the cameras, and whether their faults are fitted."""

    fit: bool = Field(
        True,
        description="Fit pointing, flat field, blur, sky and each frame's gain. If false, they are taken as perfect.",
    )
    nfi_psf: Path | None = Field(
        None, examples=["nfi_psf.csv"], description="NFI's point-spread function: a CSV by radius, or an image."
    )
    wfi_psf: Path | None = Field(None, examples=["wfi_psf.csv"], description="The same for WFI.")
    roll: Annotated[Literal["auto", "header", "sun", "raster"], _Lower] = Field(
        "auto", description="What the detectors turn with: header, sun, raster if they do not turn, or auto to find it."
    )
    nfi_rows_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        examples=[90.0],
        description="Degrees from the Sun's direction to NFI's rows. Without it, found from the data.",
    )
    wfi_rows_deg: float | None = Field(None, ge=-360, le=360, examples=[90.0], description="The same for WFI.")

    @property
    def rows_deg(self) -> dict[str, float]:
        given = {"NFI": self.nfi_rows_deg, "WFI": self.wfi_rows_deg}
        return {camera: angle for camera, angle in given.items() if angle is not None}

    @property
    def psf_files(self) -> dict[str, Path | None]:
        return {"NFI": self.nfi_psf, "WFI": self.wfi_psf}

    @model_validator(mode="after")
    def _psf_is_used(self) -> Self:
        if not self.fit and (self.nfi_psf or self.wfi_psf):
            raise ValueError("a point-spread function needs instrument.fit=true")
        return self


class Spice(_Section):
    """These keys say where the spacecraft's position comes from."""

    kernels: Path | None = Field(
        None, examples=["kernels"], description="A meta-kernel, a folder or one SPK. Without it, the files' positions."
    )
    body_id: int = Field(-171, gt=-(2**31), lt=2**31, description="The spacecraft's NAIF id.")
    max_position_difference_km: float = Field(
        300.0, gt=0, description="A larger difference between the SPK and a file is an error."
    )


class Binning(_Section):
    """These keys lay out the bins of a frame, and its masks."""

    radial: int = Field(100, ge=10, le=400, description="Log-spaced rings about Earth.")
    angular: int = Field(50, ge=8, le=200, description="Sectors in each ring.")
    core_re: float = Field(3.0, ge=3, le=6, description="The rings start here. Above 3, the limb is not binned.")
    shadow_re: float = Field(3.0, ge=3, le=10, description="Radius of the nightside cylinder that those rings mask.")
    moon_re: float = Field(1.0, ge=0, le=10, description="Radius masked about the Moon.")


class Retrieval(_Section):
    """These keys choose what is retrieved, and how."""

    mode: Annotated[Literal["quiet", "storm"], _Lower] = Field(
        "quiet", description="quiet: one grid, of the window's calm gas. storm: a grid for each hour."
    )
    device: Annotated[str, _Lower] = Field(
        "auto", description="cpu, cuda, cuda:N, or auto for a card that works and else the CPU."
    )
    inner: bool = Field(
        True, description="Fit NFI's rays from 1.15 to 3 Re, for the gas down to the exobase. It needs a kinetic gas."
    )
    include_flagged: bool = Field(False, description="Use frames that the mission flagged.")
    exclude: tuple[tuple[Annotated[Literal["NFI", "WFI", "BOTH"], _Upper], _Time, _Time], ...] = Field(
        (),
        description='Frames to leave out, by camera or both, and UTC: [["WFI", "2026-03-15T06:00", "2026-03-16"], ...]',
    )
    max_degree: int = Field(8, ge=1, le=12, description="Highest spherical harmonic degree.")
    method: Annotated[Literal["bayesian", "paper"], _Lower] = Field(
        "bayesian", description="bayesian, or paper for the TomoSphero paper's Eq. 10 as a baseline."
    )
    paper_lambda: float = Field(1000.0, gt=0, le=1e15, description="Eq. 10's penalty weight, in (R cm3)^2.")

    def excludes(self, camera: str, time: Any) -> bool:
        """Return whether `exclude` leaves out a camera's frame at a time."""
        return any(
            own in (camera, "BOTH") and parse_utc(start) <= time <= parse_utc(end) for own, start, end in self.exclude
        )

    @field_validator("exclude")
    @classmethod
    def _check_spans(cls, spans: Any) -> Any:
        for _, start, end in spans:
            if parse_utc(end) < parse_utc(start):
                raise ValueError(f"has a span that ends at {end}, before its start at {start}")
        return spans

    @field_validator("device")
    @classmethod
    def _check_device(cls, value: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9][0-9]?))?", value):
            raise ValueError("should be 'auto', 'cpu', 'cuda' or a card such as 'cuda:1'")
        return value


class Grid(_Section):
    """These keys size the product's grid, which does not affect the fit."""

    radial: int = Field(200, ge=2, le=2000, description="Log-spaced shells of the product, from 3 to 25 Re.")
    colatitude: int = Field(45, ge=2, le=360, description="Cells from +Z to -Z.")
    azimuth: int = Field(60, ge=2, le=720, description="Cells from -180 to 180 degrees.")

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.radial * self.colatitude * self.azimuth > MAX_VOXELS:
            raise ValueError(f"the grid has more than the limit of {MAX_VOXELS} voxels")
        return self


class Windows(_Section):
    """These keys cut a run into windows."""

    length_days: float = Field(14.0, ge=0.04, le=MAX_WINDOW_DAYS, description="Length of each window of `run`.")
    step_hours: float = Field(6.0, ge=1, le=24 * MAX_WINDOW_DAYS, description="Time between windows' middles.")


class Product(_Section):
    """These keys name the products and their makers."""

    prefix: str = Field(
        "CARRUTHERS_GCI_L2-HDENSITY", pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$", description="Start of file names."
    )
    version: str = Field("1.0", pattern=r"^[0-9]{1,4}(\.[0-9]{1,4}){0,2}$", description="Data version in file names.")
    creator_name: str = Field("unspecified", min_length=1, description="Who makes the products.")
    creator_email: str = Field("unspecified", min_length=1, description="Their address.")
    creator_url: str = Field("unspecified", min_length=1, description="Their web page.")
    institution: str = Field("unspecified", min_length=1, description="Their institution.")
    license: str = Field("unspecified", min_length=1, description="Terms of use of the products.")


class Pipeline(_Section):
    """These keys govern a run's waiting and its use of the disk."""

    settle_seconds: float = Field(
        5.0, ge=0, le=3600, description="A file is read once it has stayed unchanged for this long."
    )
    cache_gb: float = Field(4.0, ge=0, le=10_000, description="Most disk space for the work that windows share.")
    keep_replaced_gb: float = Field(
        20.0, ge=0, le=1e6, description="Most disk space for replaced products. The latest run's are always kept."
    )


class Config(_Section):
    """All settings. `Config()` holds the defaults."""

    format_version: Literal[2] = 2
    physics: Physics = Physics.model_construct()
    instrument: Instrument = Instrument.model_construct()
    spice: Spice = Spice.model_construct()
    binning: Binning = Binning.model_construct()
    retrieval: Retrieval = Retrieval.model_construct()
    grid: Grid = Grid.model_construct()
    windows: Windows = Windows.model_construct()
    product: Product = Product.model_construct()
    pipeline: Pipeline = Pipeline.model_construct()

    @property
    def fits_inner(self) -> bool:
        """Whether the inner gas is retrieved, where there are rays for it."""
        return self.retrieval.inner and self.physics.is_kinetic

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, given: Any) -> Any:
        return migrated(given) if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        """Refuse settings of different sections that contradict each other."""
        if self.retrieval.mode == "storm" and self.windows.length_days > MAX_STORM_DAYS:
            raise ValueError(f"windows.length_days is limited to {MAX_STORM_DAYS} in storm mode")
        if self.retrieval.method == "paper":
            if self.retrieval.mode == "storm" or self.physics.optical_depth or self.physics.albedo:
                raise ValueError("retrieval.method=paper needs quiet mode, physics.optical_depth=false and no albedo")
            if self.grid.radial * (self.retrieval.max_degree + 1) ** 2 > 8000:
                raise ValueError("retrieval.method=paper is limited to 8000 unknowns: lower retrieval.max_degree")
        return self


def changed(config: Config, section: str, **values: Any) -> Config:
    """Return a copy, which is not checked again."""
    return config.model_copy(update={section: getattr(config, section).model_copy(update=values)})
