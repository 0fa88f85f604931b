"""What words say about the spin polarization: "ζ = 0.5", "ferromagnetic", "50 % polarized"."""

import math
import re
import unicodedata

from ueg_jax.tables.cells import parse_number

SOME = math.inf
"""A polarization that is said not to be 0, but is not given."""

_START, _END = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # of a word; digits and underscores may touch it
_SPIN = r"(?:spin[\s_-]*)?"
_POLARIZED = rf"{_SPIN}polari[sz](?:ed|ée?|iert|ad[oa])"
_NAME = rf"(?:(?<!ble.)(?<!ple.)zeta|ζ|xi|ξ|{_SPIN}polari[sz]ation|pol|(?-i:z)(?=\s*=|_?\d))"  # not "triple-zeta"
_NUMBER = r"[-+−]?(?:\d+\s*/\s*\d+|(?:(?!0,1\b)\d+,\d+(?![.,]\d)|\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?(?:\s*%)?)"
_LINK = r"(?:[\s=:≈~,;|_\"]|\b(?:is|of|at|equals?|to|fixed|set|value)\b|\((?=[\d.]))"
_AND = r"\s*(?:,\s*and|,|and|or|to|&|-|–|\.\.+)\s*"
_EQUATION = re.compile(rf"{_START}{_NAME}(?P<link>{_LINK}*)(?P<list>{_NUMBER}(?:{_AND}{_NUMBER})*)", re.IGNORECASE)
_PERCENT = re.compile(rf"({_NUMBER})(?<=%)[\s-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation)", re.IGNORECASE)
_COUNT = rf"{_START}n?[\s_]*(?:{{}})[\s=:]+(\d+)\b"
_UP, _DOWN = (re.compile(_COUNT.format(names), re.IGNORECASE) for names in ("up|↑|alpha", "down|dn|↓|beta"))
_REWRITES = [
    (r"[${}]|\\(?=zeta|xi|%)", ""),
    (r"(?<=\s)\((zeta|ζ)\)", r"\1"),
    (r"(zeta|ζ)\s*=\s*\([^=]{1,40}=", r"\1 ="),  # its definition, and then its value
    (rf"(?:{_POLARIZED}|ferro\w*)[\s\"]*[=:,;]\s*\.?(?:false|no|off|0(?![.,]?\d))\b", "unpolarized"),
]
_WORDS = [
    (rf"(?:partial(?:ly)?|part?ly|half|weakly|slightly)[\s_-]*(?:{_POLARIZED}|polari[sz]ation)", SOME),
    (r"anti[\s-]?ferro\w*|(?-i:AFM)|(?:zeta|ζ)\s*(?:>|≠|!=)\s*0(?![.,]?\d)", SOME),
    (rf"{_SPIN}(?:un|non|not|no|zero)[\s_-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation|pol)", 0.0),
    (r"paramagn[eé]t[^\W_]*|non[\s-]?magnetic|spin[\s-]compensated|(?<![\d:]\s)(?<![\d\\])(?-i:PM)", 0.0),
    (rf"(?:full?y?|completely|totally)[\s_-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation)", 1.0),
    (r"ferromagn[eé]t[^\W_]*|ferro|spinless|spin[\s-]aligned|(?-i:FM)", 1.0),
]
_SHORT_WORDS = [("para|pm", 0.0), ("fm", 1.0)]  # in a sentence these mean something else
_LOOSE_WORD = re.compile(rf"{_START}{_POLARIZED}{_END}|^\W*pol\W*$", re.IGNORECASE)
_CLUE = re.compile(r"z|xi|pol|para|ferro|magn|spin|[fp]m|up|alpha|[^ -~\t]", re.IGNORECASE)
_ASIDE = re.compile(
    r"\b(?:see|cf|compared?|unlike|than|todo|near|towards?|relative to|instead of|not the)\b[^;,)]*"
    r"|\w*magnetic[\s-]+(?:phase\s+)?(?:transition|instabilit|susceptibilit|order|fluctuation)\w*",
    re.IGNORECASE,
)
_MENTION = re.compile(
    rf"{_START}(?:(?<!ble.)(?<!ple.)zeta|[ζξ]|polari[sz]|magneti[sz]|ferro|n?spin{_END}|n_?up|up\b.*\bdown)"
    r"|(?<!\w)(?:[?\ufffd]+|[pm]|eta|η)\s*=\s*[01.]",
    re.IGNORECASE,
)


def fraction(text: str) -> float | None:
    """A number that may be written as a fraction or in per cent."""
    text = unicodedata.normalize("NFKC", text).replace("⁄", "/").strip()
    top, _, bottom = text.replace("%", "/100").partition("/")
    numerator, denominator = parse_number(top), parse_number(bottom or "1")
    if numerator is None or denominator is None or denominator[0] == 0 or numerator[1] is not None:
        return None
    return numerator[0] / denominator[0]


def take_polarizations(text: str, loosely: bool = True) -> tuple[set[float], str]:
    """The values of ζ that a text gives, and the rest of it. `loosely`, a bare "polarized" means ζ = 1.

    >>> take_polarizations("E (ζ = 1/2)"), take_polarizations("para- and ferromagnetic")[0]
    (({0.5}, 'E ( )'), {0.0, 1.0})
    """
    text = unicodedata.normalize("NFKC", text).replace("⁄", "/")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    found: set[float] = set()

    def equation(match: re.Match[str]) -> str:
        listed = re.findall(_NUMBER, re.sub(r"(?<=\d)(-|\.\.+)", " ", match["list"]))
        values = [SOME if (x := fraction(item)) is None or abs(x) > 1 else x for item in listed]
        if values[0] == SOME and "=" not in match["link"]:
            return match[0]
        found.update(values[:1], (x for x in values[1:] if x != SOME))
        return " "

    up, down = _UP.search(text), _DOWN.search(text)
    if up and down and (total := int(up[1]) + int(down[1])) and not _EQUATION.search(text):
        found.add(abs(int(up[1]) - int(down[1])) / total)
    found.update(x if (x := fraction(item)) is not None and abs(x) <= 1 else SOME for item in _PERCENT.findall(text))
    text = _EQUATION.sub(equation, _PERCENT.sub(" ", text))
    has_number = bool(found)
    is_short = len(re.findall(r"[^\W\d_]{2,}", text)) <= 3 and not re.search(r"\d:\d", text)
    for pattern, value in _WORDS + _SHORT_WORDS * is_short:
        text, count = re.subn(rf"{_START}(?:{pattern}){_END}", " ", text, flags=re.IGNORECASE)
        if count and not (value == SOME and has_number):
            found.add(value)
    text, count = _LOOSE_WORD.subn(" ", text)
    if count and loosely and not any(found):
        found.add(1.0)
    return found, text


def polarizations(texts: list[str], loosely: bool = True) -> list[set[float]]:
    """What each of some neighbouring lines gives as the ζ of a table. "See Table 2 for ζ = 1" gives none."""
    if not any(map(_CLUE.search, texts)):  # most cells of a long column of words end here
        return [set() for _ in texts]
    texts = [_ASIDE.sub(" ", text) for text in texts]
    firm = [take_polarizations(text, loosely=False)[0] for text in texts]
    return firm if any(map(any, firm)) or not loosely else [take_polarizations(text)[0] for text in texts]


def mentions_spin(text: str) -> bool:
    return bool(_MENTION.search(text))


def is_label(line: str) -> bool:
    """Whether a line gives ζ and no other number, as a block's title does."""
    if not re.search(r"[^\W\d_eEdD]", line):
        return False
    found, rest = take_polarizations(re.sub(r"^\W*\d[.)]\s+(?=[^\W\d])", "", line))
    return bool(found) and not re.search(r"\d", rest)
