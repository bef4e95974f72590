"""Every public name, keyword and command flag of each release is still there."""

import json
import pkgutil
from pathlib import Path

import pytest

from . import make_fixtures

RELEASED = {
    release: json.loads(Path(__file__).with_name(f"{release}.json").read_text())
    for release in make_fixtures.RELEASES
}
each_release = pytest.mark.parametrize("release", RELEASED)


def broken_calls(then, now):
    """Lists the ways in which a call that fitted one signature may not fit the other."""
    if then == ["fields VAR_KEYWORD"] and not now:  # A class with no fields took no keywords.
        return []
    then, now = ([text.split() for text in parameters] for parameters in (then, now))
    faults = []
    for place, (name, kind, *optional) in enumerate(then):
        if kind.startswith("VAR"):
            kept = [each for each in now if each[1] == kind]
        elif kind == "KEYWORD_ONLY":
            kept = [each for each in now if each[0] == name and "KEYWORD" in each[1]]
        else:
            kept = [each for each in now[place : place + 1] if each[:2] == [name, kind]]
        if not kept or (optional and "optional" not in kept[0]):
            faults.append(f"{name} is gone, has moved or is now required")
    known = {each[0] for each in then}
    added = [each for each in now if each[0] not in known and not each[1].startswith("VAR")]
    return faults + [f"{each[0]} is new and required" for each in added if "optional" not in each]


@each_release
def test_every_name_and_parameter_is_still_there(release):
    now, faults = make_fixtures.public_names(), {}
    for name, then in RELEASED[release]["names"].items():
        if name not in now:
            faults[name] = "gone"
        elif isinstance(then, list):
            faults[name] = broken_calls(then, now[name])
        elif then is not None and then != now[name]:
            faults[name] = "has another value"
    assert {name: fault for name, fault in faults.items() if fault} == {}
    assert "checkpoint KEYWORD_ONLY optional" in RELEASED[release]["names"]["jaxga.minimize"]


@pytest.mark.parametrize(
    "now",
    [
        ["a POSITIONAL_OR_KEYWORD"],
        ["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY"],
        ["a KEYWORD_ONLY", "b KEYWORD_ONLY optional"],
        ["c POSITIONAL_OR_KEYWORD optional", "a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY optional"],
        ["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY optional", "c KEYWORD_ONLY"],
    ],
)
def test_the_comparison_finds_a_break(now):
    assert broken_calls(["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY optional"], now)


@each_release
def test_every_command_keeps_its_flags_and_their_choices(release):
    for command, flags in RELEASED[release]["commands"].items():
        now = make_fixtures.command_flags(command)
        for flag, choices in flags.items():
            assert not now[flag] or set(choices) <= set(now[flag]), (command, flag)


@each_release
def test_every_class_that_a_pickle_may_name_is_in_its_module(release):
    for name in RELEASED[release]["classes"]:
        assert isinstance(pkgutil.resolve_name(name), type), name
