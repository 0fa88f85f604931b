"""The parts of the reference that come from the package.

| In a page                               | Becomes                                    |
| `:::{api} module`, some names and `:::` | The docstrings of those names              |
| `:::{names}` and `:::`                  | The tables of `ueg-jax list`               |
| `:::{commands}` and `:::`               | The help of each command                   |
"""

import importlib
import inspect
import re

from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock

from ueg_jax import cli, reports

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


def _commands() -> str:
    return cli._app().generate_docs(heading_level=1, include_toc=False)


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    def expanded(match: re.Match[str]) -> str:
        kind, words = match[1], match[2].split()
        return _api(app, words[0], words[1:]) if kind == "api" else _names() if kind == "names" else _commands()

    source[0] = re.sub(r":::\{(api|names|commands)\}(.*?):::", expanded, source[0], flags=re.DOTALL)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand)
