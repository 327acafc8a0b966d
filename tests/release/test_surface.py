"""A program written against commit 87b11e9 finds every name, and can make every call."""

import json

import pytest

from tests.release.surface import STORED, surface

RELEASED, PRESENT = json.loads(STORED.read_text()), surface()


def test_no_name_is_gone():
    assert set(RELEASED) <= set(PRESENT)


@pytest.mark.parametrize("name", [name for name, value in RELEASED.items() if value is not None])
def test_a_signature_may_only_gain_optional_parameters(name):
    released, present = RELEASED[name], PRESENT[name]
    if isinstance(released, int):
        assert present == released
        return
    positional = [entry for entry in released if " POSITIONAL" in entry]
    assert present[: len(positional)] == positional
    assert set(released) <= set(present)
    assert not [entry for entry in set(present) - set(released) if entry.endswith(" required")]
