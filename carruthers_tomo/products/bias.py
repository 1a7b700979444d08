"""What each transfer does to a density that is retrieved from flight data."""

from __future__ import annotations

_FULL = (
    "Full radiative transfer is applied: every order of scattering, with a line that follows the atoms' motion in a "
    "collisionless exosphere."
)
_BIASES = {  # by the transfer, and whether there is an albedo table
    ("isothermal", False): (
        "The gas is taken to be at rest, but a real exosphere's line is narrower and loses more light. On flight data "
        "this density is biased low: at 1000 K, about 12% too thin at 4 to 5 Re, and its uncertainty is too small. A "
        "colder gas or a profile trades that for false structure. Set physics.velocities=kinetic to mend it."
    ),
    ("line_centre", False): (
        "Line-centre extinction overstates the loss of light. On flight data this density is biased high: "
        "several times too dense at 3 Re."
    ),
    ("line_centre", True): (
        "Line-centre extinction overstates the loss of light, and the mission's albedo table counts the sunward loss "
        "again. On flight data this density is biased high: too dense, most of all at 3 Re."
    ),
    ("thin", False): (
        "The gas is taken to be optically thin, which biases the result. On flight data this density is biased low: "
        "too thin by about 30% at 3 Re."
    ),
    ("thin", True): (
        "An albedo table is applied, but no loss of light toward the camera. On flight data this density is biased "
        "low: too thin, most of all at 3 Re."
    ),
}


def bias(transfer: str, albedo: bool, kinetic: bool) -> str:
    """Return the warning for this physics, which is empty for full transfer in a kinetic gas."""
    return _BIASES.get(("isothermal" if transfer == "full" and not kinetic else transfer, albedo), "")


def corrections(transfer: str, albedo: bool, kinetic: bool) -> str:
    """Return what a product says of its physics."""
    return bias(transfer, albedo, kinetic) or _FULL
