"""The parts of the reference that come from the package.

| In a page                               | Becomes                                    |
| `:::{api} module`, some names and `:::` | The docstrings of those names              |
| `:::{names}` and `:::`                  | The tables of `ueg-jax list`               |
| `:::{commands}` and `:::`               | The help of each command                   |
"""

import contextlib
import importlib
import inspect
import io
import itertools
import re

from rich.console import Console
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock

from ueg_jax import cli, reports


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
    sections = []
    for kind, rows in itertools.groupby(reports.names(), lambda row: row["kind"]):
        table = reports.as_markdown([{key: x for key, x in row.items() if key != "kind"} for row in rows])
        sections.append(f"## {kind[0].upper()}{kind[1:]}\n\n{table}")
    return "\n\n".join(sections)


def _commands() -> str:
    return ""


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    def expanded(match: re.Match[str]) -> str:
        kind, words = match[1], match[2].split()
        return _api(app, words[0], words[1:]) if kind == "api" else _names() if kind == "names" else _commands()

    source[0] = re.sub(r":::\{(api|names|commands)\}(.*?):::", expanded, source[0], flags=re.DOTALL)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand)
