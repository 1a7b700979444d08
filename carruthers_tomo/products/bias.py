"""What each transfer does to a density that is retrieved from flight data."""

from __future__ import annotations

_FULL = "Full radiative transfer is applied: a Doppler line, and every order of scattering."
_BIASES = {  # by the transfer, and whether there is an albedo table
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


def bias(transfer: str, albedo: bool) -> str:
    """Empty for full transfer."""
    return _BIASES.get((transfer, albedo), "")


def corrections(transfer: str, albedo: bool) -> str:
    return bias(transfer, albedo) or _FULL
