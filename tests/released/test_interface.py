"""Every released call still binds as it did. Names and optional arguments may be added."""

import json

from tests.released.interface import interface
from tests.released.record import RECORDS

RELEASED = json.loads((RECORDS / "interface.json").read_text())


def accepts(now, released):
    if now is None or released is None:
        return now is released
    by_position = lambda arguments: [a for a in arguments if a[1] != "KEYWORD_ONLY"]
    return (
        by_position(now)[: len(by_position(released))] == by_position(released)
        and all(argument in now for argument in released)
        and all(argument in released or argument[2] is not None for argument in now)
    )


def test_released_names_keep_their_arguments_and_defaults():
    now = interface()
    assert not [name for name in RELEASED if name not in now or not accepts(now[name], RELEASED[name])]


def test_new_names_are_recorded():
    assert interface().keys() <= RELEASED.keys(), "Run python -m tests.released.record interface."


def test_a_renamed_moved_or_required_argument_is_caught():
    loc, scale = RELEASED["jaxvariates.Normal"]
    extra = ["extra", "KEYWORD_ONLY", "None"]
    assert accepts([loc, scale, extra], [loc, scale])
    for now in (
        [scale, loc],
        [["mean", *loc[1:]], scale],
        [loc, [*scale[:2], "2"]],
        [loc, scale, [*extra[:2], None]],
    ):
        assert not accepts(now, [loc, scale])
