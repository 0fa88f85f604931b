"""One wording for every misspelt name, and what tells our messages on bad input from other errors."""

import difflib
import dis
import traceback
from collections.abc import Iterable

_MOST_CHOICES = 30
_LONGEST_NAME = 80


class Unknown(ValueError):
    """A name that nothing answers to here, though it may elsewhere."""


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and offer the near ones, or else the choices if they are few."""
    choices = list(known)
    if len(name) > _LONGEST_NAME:
        name = name[:_LONGEST_NAME] + "..."
    near = difflib.get_close_matches(name.lower(), choices, n=3, cutoff=0.6)
    if near:
        return f"unknown {what} {name!r}; did you mean {' or '.join(map(repr, near))}?"
    if len(choices) > _MOST_CHOICES:
        if "functional" in what or "gas" in what:
            return f"unknown {what} {name!r}; the choices are listed by `ueg-jax list`"
        return f"unknown {what} {name!r}; the {len(choices)} choices begin with {', '.join(choices[:8])}"
    return f"unknown {what} {name!r}; the choices are {', '.join(choices)}"


def unexpected_place(error: BaseException) -> tuple[str, int] | None:
    """The file and the line of an error that no `raise` of the package has made. None for our own messages.

    The error keeps the answer, since its traceback does not travel from a worker to the main process.
    """
    if "unexpected_place" not in vars(error):
        frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
        raises = [x.positions for x in dis.get_instructions(frame.f_code) if x.opname == "RAISE_VARARGS"]
        is_ours = frame.f_globals.get("__name__", "").startswith("ueg_jax.")
        is_meant = is_ours and any(position and position.lineno == line for position in raises)
        vars(error)["unexpected_place"] = None if is_meant else (frame.f_code.co_filename, line)
    return vars(error)["unexpected_place"]
