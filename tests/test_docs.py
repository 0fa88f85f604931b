"""The examples of each page, run in order in one folder.

A Python line that prints has its output as a comment. A text or TOML block is the file that its first line names.
"""

import re
import shlex
from pathlib import Path

import jax
import pytest

from tests.support import ROOT, quick
from ueg_jax.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_command(program, *arguments):
    if program == "ueg-jax":
        assert main(arguments) == 0
    elif program == "make":  # these set up an environment, as .ci/run does
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    else:
        assert (program, *arguments) == ("pip", "install", ".")


@pytest.mark.parametrize(
    "page", quick([page for page in PAGES if "```" in page.read_text("utf-8")], PAGES[0]), ids=lambda p: p.stem
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            capsys.readouterr()
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as users have them
                exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE)
        elif language == "sh":
            for line in code.splitlines():
                run_command(*shlex.split(line, comments=True))
        else:
            Path(code.split()[1]).write_text(code, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    targets = [page.parent / link for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text)]
    targets += [ROOT / path for path in re.findall(r"`((?:configs|experiments|ueg_jax)/[^` ]*)", text)]
    assert [target for target in targets if not target.exists()] == []
