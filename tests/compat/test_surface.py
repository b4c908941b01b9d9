"""Every public name, signature, flag and --json key of every release is still there."""

import pytest
import surface
from helpers import ABSENT


def test_each_release_is_kept():
    today = surface.describe()
    # rlberry needs an environment of its own, where its adapter is checked.
    unchecked = tuple(f"mlmdp.adapters.{name.title()}" for name in ("rlberry", *ABSENT))
    promised = [entry for entry in surface.recorded() if not entry[0].startswith(unchecked)]
    assert len(promised) > 400
    assert [name for name, old in promised if not surface.keeps(old, today.get(name))] == []


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=4, c=2, *, e=5, **more: 0, True),
        (lambda b, a=1, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_what_counts_as_keeping_a_signature(function, kept):
    old = surface.signature(lambda a, b=1, *, c=2: 0)
    assert surface.keeps(old, surface.signature(function)) == kept
    assert not surface.keeps(old, None)
