"""Numbers as people and programs write them."""

import re
import unicodedata

_DASHES = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff", ""))
_PLAIN = r"(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(
    rf"(?P<digits>[+-]?{_PLAIN})(?:\((?P<bracket>{_PLAIN})\))?(?:e(?P<exponent>[+-]?\d{{1,4}}))?"
    rf"(?:\((?P<late>{_PLAIN})\)|±(?P<spread>[+-]?{_PLAIN}(?:e[+-]?\d+)?))?"
)
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)")
_MARK = r"(?:\^?[*†‡§¶]+|\^[a-z]\)?|[ᵃᵇᶜᵈᵉ]|\[[a-z]\])"
_MARKS = re.compile(rf"^\s*{_MARK}\s*|\s*{_MARK}\s*$")
_DIGIT_GROUPS = re.compile(r"\.\d{3}( \d{3})* \d{1,3}(?![\d.])")

MISSING = frozenset(["", "-", "--", "---", "—", "–", "na", "n/a", "#n/a", "none", "null"])
"""The cells that stand for "unknown" in a column that may be left blank."""


def without_marks(cell: str) -> str:
    """A cell without its footnote marks, such as * or ^a."""
    return _MARKS.sub("", cell)


def parse_number(cell: str) -> tuple[float, float | None] | None:
    """A cell's number, with the error written beside it if any. None if the cell is no number.

    >>> parse_number("−0,1512(1)"), parse_number("1.0D-3"), parse_number("2 ± 0.5")
    ((-0.1512, 0.0001), (0.001, None), (2.0, 0.5))
    """
    if len(cell) > 100:
        return None
    text = re.sub("[⁰¹²³⁴-⁹⁺⁻]+", r"^\g<0>", cell)  # or a raised digit would join the number
    text = unicodedata.normalize("NFKC", text).translate(_DASHES).lower().strip().lstrip("'")
    text = re.sub(r"\+/?-", "±", text.replace(",", "."))
    text = _DIGIT_GROUPS.sub(lambda digits: digits[0].replace(" ", ""), text)
    text = re.sub(r"\s*([(±]|(?<![^\s])-)\s*", r"\1", text)
    text = re.sub(r"(?<=[\d.)])(d|\s*[x×*]\s*10(\^|\*\*|(?=-)))", "e", text)
    if _SPECIAL.fullmatch(text):
        return float(text), None
    if not (match := _NUMBER.fullmatch(text)):
        return None
    exponent = int(match["exponent"] or 0)
    value = float(f"{match['digits']}e{exponent}")
    if match["spread"]:
        return value, float(match["spread"])
    if (bracket := match["bracket"] or match["late"]) is None:
        return value, None
    if "." not in bracket:  # in units of the last digit
        exponent -= len(match["digits"].partition(".")[2])
    return value, float(f"{bracket}e{exponent}")
