"""A family that was written before [fixed], [derived] and [candidates] may use those names for its own settings."""

import jaxeco as je


class WithOwnSettings(je.Occupancy):
    fixed: bool = True
    derived: str = "all"
    candidates: int = 3


def test_a_users_own_setting_is_not_taken_for_a_table():
    model = WithOwnSettings(design={"sites": 5, "visits": 2})
    assert len(model.simulate()) == 5
    assert (model.fixed, model.derived, model.candidates) == (True, "all", 3)
