"""HTML in which every string is text, unless it was made here."""

from collections.abc import Iterable
from html import escape
from typing import TypeAlias


class Markup(str):
    """Safe to put in a page as it is."""


Content: TypeAlias = "str | Iterable[Content] | None"

_VOID = {"img", "link", "meta"}


def tag(selector: str, /, *children: Content, **attributes: object) -> Markup:
    """`selector` is a name and its classes, like "div.lane.thin". In attributes, _ stands for -."""
    name, *classes = selector.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    listed = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"'
        for key, value in given.items()
        if value is not None
    )
    return Markup(f"<{name}{listed}>" + ("" if name in _VOID else f"{_render(children)}</{name}>"))


def _render(content: Content) -> str:
    if isinstance(content, str):
        return content if isinstance(content, Markup) else escape(content)
    return "".join(map(_render, content or ()))
