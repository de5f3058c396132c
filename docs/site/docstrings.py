"""A Griffe extension that prepares the docstrings for the API reference."""

import re
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        _prepare(pkg)


def _prepare(item: griffe.Object) -> None:
    if item.docstring:
        # Under "Example:", a doctest would be read as Markdown's nested quotes.
        item.docstring.value = re.sub(r"^Example:$", "Examples:", item.docstring.value, flags=re.MULTILINE)
    for member in item.members.values():
        if isinstance(member, griffe.Object):
            if isinstance(item, griffe.Class) and not member.docstring and not member.name.startswith("_"):
                member.docstring = _inherited(item, member.name)
            _prepare(member)


def _inherited(kind: griffe.Class, name: str) -> griffe.Docstring | None:
    """An override without a docstring has that of its base, as in `help`."""
    overridden = (base.members[name] for base in kind.mro() if name in base.members)
    return next((member.docstring for member in overridden if member.docstring), None)
