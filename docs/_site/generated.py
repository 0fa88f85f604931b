"""The parts of the reference that come from the package.

In a page, `:::{api} module`, some names and `:::` become the docstrings of those names. Likewise `:::{names}` becomes
the tables of `ueg-jax list`, and `:::{commands}` the help of each command.
"""

import importlib
import inspect
import re
from pathlib import Path

from cyclopts import Argument
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock

from ueg_jax import cli, reports
from ueg_jax.cli import examples

_TITLES = {"functional": "Local functionals", "early theory": "Early theories", "data": "Data"}


def _api(app: Sphinx, module: str, names: list[str]) -> str:
    with mock(app.config.autodoc_mock_imports):
        members = importlib.import_module(module)
    lines = [f".. currentmodule:: {module}"]
    for name in names:
        member = getattr(members, name)
        if inspect.isclass(member):
            lines.append(f".. autoclass:: {name}\n   :members:")
        else:
            lines.append(f".. autofunction:: {name}")
    return "```{eval-rst}\n" + "\n\n".join(lines) + "\n```"


def _names() -> str:
    kinds: dict[str, list[dict[str, str]]] = {}
    for row in reports.names():
        kinds.setdefault(row["type"], []).append({"Name": row["name"], "Holds": row["holds"], "Source": row["source"]})
    titles = [_TITLES.get(kind, f"{kind[0].upper()}{kind[1:]}s") for kind in kinds]
    tables = map(reports.as_markdown, kinds.values())
    return "\n\n".join(f"## {title}\n\n{table}" for title, table in zip(titles, tables, strict=True))


def _option(argument: Argument) -> str:
    """A row of a command's table."""
    names = [name for name in argument.names if name.startswith("-")] or [argument.name]
    default = argument.field_info.default
    notes = [" ".join((argument.parameter.help or "").split())]
    if choices := argument.get_choices():
        notes.append(f"Choices: {', '.join(f'`{choice}`' for choice in choices)}.")
    if isinstance(default, (str, int, float, Path)) and not isinstance(default, bool):
        notes.append(f"Default: `{default}`.")
    return f"| {', '.join(f'`{name}`' for name in names)} | {' '.join(notes).replace('|', '&#124;')} |"


def _commands() -> str:
    app, sections = cli._app(), []
    for name, command in cli._COMMANDS.items():
        summary = (inspect.getdoc(command) or "").partition("Parameters\n---")[0]
        arguments = app[name].assemble_argument_collection(
            default_parameter=app.default_parameter, parse_docstring=True
        )
        table = "\n".join(["| Argument | Means |", "|---|---|", *(_option(x) for x in arguments if x.show)])
        sections += [f"## ueg-jax {name}", summary, table, examples.as_help(name)]
    return "\n\n".join(sections)


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    def expanded(match: re.Match[str]) -> str:
        kind, words = match[1], match[2].split()
        return _api(app, words[0], words[1:]) if kind == "api" else _names() if kind == "names" else _commands()

    source[0] = re.sub(r":::\{(api|names|commands)\}(.*?):::", expanded, source[0], flags=re.DOTALL)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand)
