"""Programs written against a release keep working, so the public surface only grows, and only on purpose."""

import inspect
from pathlib import Path

import click

import booktape
from booktape import venues
from booktape.cli import main
from booktape.venues import kit

DOCUMENTED = {
    kit.OrderBook: {"bids", "asks", "apply", "mark_cut_off", "known"},
    kit.OrderQueues: {"bids", "asks"},
}
"""The engine's own books. A venue may use only these members, and the reference says so."""


def arguments(name, function):
    """With their places, where they can be given by place."""
    yield f"{name}()"
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self":
            by_name = argument.kind is argument.KEYWORD_ONLY
            yield f"{name}({argument.name})" if by_name else f"{name}({argument.name} at {place})"


def members(value):
    ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("booktape")]
    found = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return DOCUMENTED.get(value) or {name for name in found if name[0] != "_"}


def python_names(module, without=()):
    for short in set(module.__all__) - set(without):
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        yield from arguments(name, value) if inspect.isroutine(value) else [name]
        for member in members(value):
            full, found = f"{name}.{member}", getattr(value, member, None)
            yield from arguments(full, found) if inspect.isfunction(found) else [full]


def flags():
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            yield from (f"booktape {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))


def surface():
    """What the kit shares with `booktape.venues` is listed once, under the older name."""
    return {*python_names(booktape), *python_names(venues), *python_names(kit, venues.__all__), *flags()}


def listed(name):
    return set(Path(__file__).with_name(name).read_text().splitlines())


def test_what_was_released_is_still_there():
    assert not listed("surface.txt") - surface(), "These have been released, and must keep working."


def test_the_kit_has_the_very_objects_that_booktape_venues_has():
    assert set(venues.__all__) <= set(kit.__all__)
    assert all(getattr(venues, name) is getattr(kit, name) for name in venues.__all__)


def test_what_is_new_is_listed():
    assert surface() - listed("surface.txt") == listed("surface-next.txt"), (
        "List what is to be kept for good."
    )
