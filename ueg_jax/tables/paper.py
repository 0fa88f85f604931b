"""Values rounded to their errors, in tables for a paper."""

import math
import re
from collections.abc import Mapping
from decimal import Context, Decimal
from typing import Literal

from ueg_jax._names import unknown
from ueg_jax.tables.text import as_markdown, printable

Style = Literal["markdown", "latex"]

_EXACT = Context(prec=1000)  # enough digits for any two floats
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LATEX_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}


def _rounded(value: float, error: float) -> tuple[str, int]:
    """The digits with those of the error in parentheses, and the power of ten that multiplies them."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value!r}({error:g})", 0
    rounded_error = Decimal(f"{error:.1e}")
    rounded_value = _EXACT.plus(_EXACT.quantize(Decimal(value), rounded_error))  # `plus` drops the sign of a zero
    leading = max(abs(rounded_value), rounded_error).adjusted()
    power = 0 if -5 < leading < 5 else leading
    rounded_value, rounded_error = (x.scaleb(-power, _EXACT) for x in (rounded_value, rounded_error))
    bracket = f"{rounded_error:f}" if rounded_error >= 10 else "".join(map(str, rounded_error.as_tuple().digits))
    return f"{rounded_value:f}({bracket})", power


def with_error(value: float, error: float, style: Style = "markdown") -> str:
    """A value rounded to two digits of its error, which follow in parentheses in units of the last digit.

    >>> with_error(-0.0064123, 0.000213), with_error(84.04, 16.8), with_error(2.941e-6, 9.1e-8, "latex")
    ('−0.00641(21)', '84(17)', '$2.941(91) \\\\times 10^{-6}$')
    """
    digits, power = _rounded(float(value), float(error))
    if style == "latex":
        return f"${digits} \\times 10^{{{power}}}$" if power else f"${digits}$"
    return digits.replace("-", "−") + f" × 10{str(power).translate(_RAISED)}" * bool(power)


def _latex_text(text: str) -> str:
    def escaped(match: re.Match[str]) -> str:
        return f"\\text{_LATEX_WORDS[match[0]]}{{}}" if match[0] in _LATEX_WORDS else f"\\{match[0]}"

    return re.sub(r"[\\~^<>|#$%&_{}]", escaped, printable(text))


def parameter_table(values: Mapping[str, float], errors: Mapping[str, float], style: Style) -> str:
    """A Markdown table, or a LaTeX tabular that needs no package."""
    if style not in ("markdown", "latex"):
        raise ValueError(unknown("style of table", str(style), ("markdown", "latex")))
    cells = {name: with_error(value, errors[name], style) for name, value in values.items()}
    if style == "markdown":
        return as_markdown([{"Parameter": name, "Value": cell} for name, cell in cells.items()])
    rows = [rf"\texttt{{{_latex_text(name)}}} & {cell} \\" for name, cell in cells.items()]
    rule = r"\hline"
    return "\n".join([r"\begin{tabular}{lr}", rule, r"Parameter & Value \\", rule, *rows, rule, r"\end{tabular}"])
