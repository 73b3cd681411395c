"""Programs written against a release keep working, so the public surface only grows, and only on purpose."""

import inspect
from pathlib import Path

import click

import booktape
from booktape import venues
from booktape.cli import main


def arguments(name, function):
    """With their places, where they can be given by place."""
    yield f"{name}()"
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self":
            by_name = argument.kind is argument.KEYWORD_ONLY
            yield f"{name}({argument.name})" if by_name else f"{name}({argument.name} at {place})"


def members(value):
    ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("booktape")]
    return {name for base in ours for name in (*vars(base), *inspect.get_annotations(base)) if name[0] != "_"}


def python_names(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        yield from arguments(name, value) if inspect.isfunction(value) else [name]
        for member in members(value):
            full, found = f"{name}.{member}", getattr(value, member, None)
            yield from arguments(full, found) if inspect.isfunction(found) else [full]


def flags():
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            yield from (f"booktape {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))


def surface():
    return {*python_names(booktape), *python_names(venues), *flags()}


def test_the_public_surface_is_the_listed_one():
    listed, found = set(Path(__file__).with_name("surface.txt").read_text().splitlines()), surface()

    assert not listed - found, "These have been released, and must keep working."
    assert not found - listed, "Add these to surface.txt, if they are to be kept for good."
