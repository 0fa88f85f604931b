"""Our docstrings are plain text with `code`. This shows them so, and links public names to their entries."""

import dataclasses
import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

from ueg_jax.model import Model


def _escaped(line: str) -> str:
    parts = re.split(r"`([^`]+)`", line)
    parts[::2] = [re.sub(r"([|*\\]|_(?!\w))", r"\\\1", text) for text in parts[::2]]
    parts[1::2] = [f"\\ ``{code}``\\ " for code in parts[1::2]]  # escaped spaces let any character stand beside it
    return "".join(parts)


def _as_rst(app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    in_example = False
    for i, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[i] = _escaped(line)


def _signature(app: Sphinx, what: str, name: str, member: Any, options: Any, text: str | None, _: Any) -> Any:
    """Of a model, its own fields: not those that every model has, and not their long defaults."""
    if inspect.isclass(member) and issubclass(member, Model):
        shared = {field.name for field in dataclasses.fields(Model)}
        own = [x for x in inspect.signature(member).parameters.values() if x.name not in shared]
        return f"({', '.join(x.name if x.default is x.empty else f'{x.name}=...' for x in own)})", None
    return (text.replace("<factory>", "..."), None) if text else None


def _skip(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """The fields of a named tuple have only Python's docstring."""
    return skip or (inspect.getdoc(member) or "").startswith("Alias for field")


def _link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    entries = {name: entry for name, entry in app.env.domains.python_domain.objects.items() if not entry.aliased}
    for code in list(tree.findall(nodes.literal)):
        text = code.astext()
        if text.startswith("ueg."):
            found = [entry for name, entry in entries.items() if name == f"ueg_jax{text[3:]}"]
        elif re.search(r"[._]|^[A-Z]|^evaluate$", text):  # another bare word, such as `fit`, may be a command or a key
            found = [
                x for name, x in entries.items() if name.endswith(f".{text}") and x.objtype in ("function", "class")
            ]
        else:
            continue
        if len(found) == 1 and not isinstance(code.parent, (nodes.reference, nodes.title)):
            code.replace_self(make_refnode(app.builder, page, found[0].docname, found[0].node_id, code.deepcopy()))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _as_rst, priority=400)  # before napoleon, which adds markup
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip)
    app.connect("doctree-resolved", _link_names)
