"""Which gas a `Medium` means."""

from dataclasses import replace

import pytest

from carruthers_tomo.config import Config
from carruthers_tomo.config.schema import MOTION_KEYS
from carruthers_tomo.physics import Medium


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"velocities": "fast"}, "'kinetic' or 'isothermal'"),
        ({"temperature": ((3, 900), (9, 500))}, "no profile"),
        ({"hot_share": -0.1}, "hot_share must lie"),
        ({"exobase_temperature": float("nan")}, "exobase_temperature must be one finite"),
    ],
)
def test_a_medium_refuses_a_motion_that_is_none(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Medium(**fields)


def test_only_its_velocities_make_a_medium_isothermal():
    assert Medium(temperature=1000.0) == Medium()
    for medium in (Medium(temperature=900), replace(Medium(), temperature=900)):
        assert medium.is_kinetic
        assert medium.exobase_kelvin == 900
    for medium in (Medium(velocities="isothermal"), Medium(False), Medium(transfer="line_centre")):
        assert not medium.is_kinetic
    assert [getattr(Medium(), key) for key in MOTION_KEYS] == [getattr(Config().physics, key) for key in MOTION_KEYS]
