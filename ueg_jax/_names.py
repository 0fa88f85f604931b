"""One wording for every misspelt name."""

import difflib
from collections.abc import Iterable


class Unknown(ValueError):
    """A name that nothing answers to here, though it may elsewhere."""


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and offer the near ones, or else all of them."""
    choices = list(known)
    near = difflib.get_close_matches(name.lower(), choices, n=3, cutoff=0.6)
    if near:
        return f"unknown {what} {name!r}; did you mean {' or '.join(map(repr, near))}?"
    return f"unknown {what} {name!r}; the choices are {', '.join(choices)}"
