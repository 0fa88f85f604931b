"""LaTeX tabulars as pages of tab-separated cells. Captions, comments and the text around them stay, as prose."""

import re

from ueg_jax.tables.page import Page

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, nested up to three deep
_OPTION = r"(?:\[[^\]]*\])?"
_TABULAR = r"(?:tabular[x*]?|longtable|array)"
_ROW_END = re.compile(rf"\\\\\*?{_OPTION}|\\tabularnewline|\\end\{{{_TABULAR}\}}")
_BEGIN = re.compile(rf"\\begin\{{{_TABULAR}\}}(?:{_OPTION}{_GROUP})*")
_SPAN = re.compile(rf"\\multicolumn\s*\{{(\d{{1,2}})\}}\s*{_GROUP}")
_DROP = re.compile(rf"\\multirow{_OPTION}\s*\{{(\d+)\}}\s*(?:{_GROUP}|\*)")
_SYMBOLS = {"pm": "±", "times": "×", "cdot": "×", "zeta": "ζ", "xi": "ξ", "chi": "χ", "sigma": "σ", "approx": "≈"}
_SYMBOLS |= {"epsilon": "ε", "varepsilon": "ε", "delta": "δ", "Delta": "Δ", "dagger": "†", "ddagger": "‡", "ast": "*"}
_SYMBOLS |= {"caption": "Table: ", "textminus": "-", "AA": "Å", "uparrow": "↑", "downarrow": "↓", "neq": "≠"}
_SYMBOLS |= {"le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "backslash": "/", "quad": " ", "milli": "m"}
_SYMBOLS |= {name: name for name in ("hartree", "rydberg", "electronvolt", "eV")}
_SYMBOLS |= dict.fromkeys(("dots", "ldots", "cdots", "vdots"), "…")
_LAYOUT = "begin|end|label|cite[pt]?|ref|cline|cmidrule|[hv]?phantom|[hv]space|(?:row|cell)?color|rule|noalign"
_REWRITES = [
    (rf"\\(?:{_LAYOUT}|documentclass|usepackage)\*?(?:\(\w*\))?{_OPTION}(?:{_GROUP})+{_OPTION}", ""),
    (rf"\\(?:footnotemark|tnote){_OPTION}(?:{_GROUP})?", "*"),
    (r"\\[td]?frac\{(\w+)\}\{(\w+)\}", r"\1/\2"),
    (r"\\[,;: ]|~|\s+", " "),
]


def is_latex(text: str) -> bool:
    return bool(_BEGIN.search(text) or re.search(r"^[^#\n]*&.*\\\\", text[:20_000], re.MULTILINE))


def plain(text: str) -> str:
    r"""TeX as the text that it prints.

    >>> plain(r"\hline $-5.98(5) \times 10^{-2}$"), plain(r"$\varepsilon_\mathrm{c}$~(mHa)")
    ('-5.98(5) × 10^-2', 'ε_c (mHa)')
    """
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"\\([a-zA-Z]+)", lambda command: _SYMBOLS.get(command[1], ""), text)
    return re.sub(r"--(?=\d)", "-", re.sub(r"\\!|[${}\\]", "", text)).strip()


def _cells(row: str, multirows: dict[int, tuple[int, str]]) -> list[str]:
    """A row's cells, those that span being repeated. `multirows` has the rows left and the text, by column."""
    written = re.split(r"(?<!\\)&", row)
    cells: list[str] = []
    for source in written:
        span, drop = _SPAN.search(source), _DROP.search(source)
        text = plain(_DROP.sub("", _SPAN.sub("", source)))
        rows_left, above = multirows.pop(len(cells), (0, ""))
        if drop:
            rows_left, above = int(drop[1]), text
        if rows_left > 1:
            multirows[len(cells)] = (rows_left - 1, above)
        cells += [text or above] * (int(span[1]) if span else 1)
    return cells[:1] if sum(bool(plain(source)) for source in written) == 1 and cells[0] else cells


def _page(lines: list[tuple[int, str]], name: str) -> Page:
    found: list[tuple[int, str]] = []
    multirows: dict[int, tuple[int, str]] = {}
    row, start = "", 0  # a row or a caption may run over several lines

    def finish() -> None:
        nonlocal row
        if plain(row):
            found.append((start, "\t".join(_cells(row, multirows))))
        row = ""

    inside = not any(_BEGIN.search(line) for _, line in lines)
    for number, line in lines:
        line, *comment = re.split(r"(?<!\\)%", line, maxsplit=1)
        inside = inside or bool(_BEGIN.search(line))
        for count, part in enumerate(_ROW_END.split(_BEGIN.sub(r"\\\\", line))):
            if count:
                finish()
            start = start if plain(row) else number
            row += f" {part}"
        inside = inside and not re.search(rf"\\end\{{{_TABULAR}", line)
        if not inside and row.count("{") <= row.count("}"):
            finish()
        if comment and found and found[-1][0] == number:
            found[-1] = (number, f"{found[-1][1]} # {plain(comment[0])}")
        elif comment:
            found.append((number, f"% {plain(comment[0].replace('&', ' '))}"))
    finish()
    return Page([text for _, text in found], [number for number, _ in found], name, ("\t",))


def latex_pages(lines: list[str]) -> list[Page]:
    """One page for each tabular."""
    has_floats = any(r"\end{table" in line for line in lines)
    end = re.compile(r"\\end\{table" if has_floats else rf"\\end\{{{_TABULAR}")
    ends = [number for number, line in enumerate(lines, 1) if end.search(line)]
    cuts = [0, *ends[:-1], len(lines)]
    numbered = list(enumerate(lines, 1))
    return [
        _page(numbered[cuts[i - 1] : cuts[i]], f"tabular {i}" if len(ends) > 1 else "") for i in range(1, len(cuts))
    ]
