"""What the text around a table says about its spin polarization ζ.

`take_polarizations` reads a text in four steps, and each step removes what it has understood. For the title
"Table 2: fully polarized gas, and $\\zeta$ = 1/2":

    1. Spellings are made uniform          "Table 2: fully polarized gas, and zeta = 1/2"
    2. Numbers are taken                   ζ = 0.5, from "zeta = 1/2"; also "50 % polarized" or "up 7, down 0"
    3. Words are taken                     ζ = 1, from "fully polarized"; also "paramagnetic" or "ferromagnetic"
    4. A bare "polarized" is taken         as ζ = 1, if nothing else gave a ζ above 0

The result is {0.5, 1.0} and the rest of the text. The callers decide what several values mean.
"""

import math
import re
import unicodedata

from ueg_jax.tables.cells import parse_number

SOME = math.inf
"""A polarization that is said not to be 0, but is not given."""

# Pieces of patterns
_START, _END = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # of a word; digits and underscores may touch it
_SPIN = r"(?:spin[\s_-]*)?"
_POLARIZED = rf"{_SPIN}polari[sz](?:ed|ée?|iert|ad[oa])"
_NAME = rf"(?:(?<!ble.)(?<!ple.)zeta|ζ|xi|ξ|{_SPIN}polari[sz]ation|pol|(?-i:z)(?=\s*=|_?\d))"  # not "triple-zeta"
# A fraction, or a number with a decimal point or comma and perhaps "%". "0,1" is a list of two values.
_NUMBER = r"[-+−]?(?:\d+\s*/\s*\d+|(?:(?!0,1\b)\d+,\d+(?![.,]\d)|\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?(?:\s*%)?)"
# What can stand between a name and its value, and between the values of a list
_LINK = r"(?:[\s=:≈~,;|_\"]|\b(?:is|of|at|equals?|to|fixed|set|value)\b|\((?=[\d.]))"
_AND = r"\s*(?:,\s*and|,|and|or|to|&|-|–|\.\.+)\s*"

# Step 2: "ζ = 0, 0.5 and 1", "50 % polarized", "N_up = 7"
_EQUATION = re.compile(rf"{_START}{_NAME}(?P<link>{_LINK}*)(?P<list>{_NUMBER}(?:{_AND}{_NUMBER})*)", re.IGNORECASE)
_PERCENT = re.compile(rf"({_NUMBER})(?<=%)[\s-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation)", re.IGNORECASE)
_COUNT = rf"{_START}n?[\s_]*(?:{{}})[\s=:]+(\d+)\b"
_UP, _DOWN = (re.compile(_COUNT.format(names), re.IGNORECASE) for names in ("up|↑|alpha", "down|dn|↓|beta"))

# Step 1
_REWRITES = [
    (r"[${}]|\\(?=zeta|xi|%)", ""),  # LaTeX
    (r"(?<=\s)\((zeta|ζ)\)", r"\1"),  # "polarization (zeta) = 1"
    (r"(zeta|ζ)\s*=\s*\([^=]{1,40}=", r"\1 ="),  # its definition, and then its value
    (rf"(?:{_POLARIZED}|ferro\w*)[\s\"]*[=:,;]\s*\.?(?:false|no|off|0(?![.,]?\d))\b", "unpolarized"),
]

# Step 3. The order matters: "partially polarized" and "antiferromagnetic" contain later words.
_WORDS = [
    (rf"(?:partial(?:ly)?|part?ly|half|weakly|slightly)[\s_-]*(?:{_POLARIZED}|polari[sz]ation)", SOME),
    (r"anti[\s-]?ferro\w*|(?-i:AFM)|(?:zeta|ζ)\s*(?:>|≠|!=)\s*0(?![.,]?\d)", SOME),
    (rf"{_SPIN}(?:un|non|not|no|zero)[\s_-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation|pol)", 0.0),
    (r"paramagn[eé]t[^\W_]*|non[\s-]?magnetic|spin[\s-]compensated|(?<![\d:]\s)(?<![\d\\])(?-i:PM)", 0.0),
    (rf"(?:full?y?|completely|totally)[\s_-]*(?:{_POLARIZED}|{_SPIN}polari[sz]ation)", 1.0),
    (r"ferromagn[eé]t[^\W_]*|ferro|spinless|spin[\s-]aligned|(?-i:FM)", 1.0),
]
_SHORT_WORDS = [("para|pm", 0.0), ("fm", 1.0)]  # in a sentence these mean something else

# Step 4
_BARE_POLARIZED = re.compile(rf"{_START}{_POLARIZED}{_END}|^\W*pol\W*$", re.IGNORECASE)

# A quick test: a text that matches none of this cannot give a ζ.
_CLUE = re.compile(r"z|xi|pol|para|ferro|magn|spin|[fp]m|up|alpha|[^ -~\t]", re.IGNORECASE)
# Phrases about some other table or about a phenomenon: "see Table 2 for ζ = 1", "the ferromagnetic transition"
_ASIDE = re.compile(
    r"\b(?:see|cf|compared?|unlike|than|todo|near|towards?|relative to|instead of|not the)\b[^;,)]*"
    r"|\w*magnetic[\s-]+(?:phase\s+)?(?:transition|instabilit|susceptibilit|order|fluctuation)\w*",
    re.IGNORECASE,
)
# Any talk of spin, even with no value, or with a symbol that a wrong encoding has garbled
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


def _from_electron_counts(text: str) -> set[float]:
    """ζ from the numbers of up and down electrons, unless the text also gives ζ itself."""
    up, down = _UP.search(text), _DOWN.search(text)
    if not (up and down) or _EQUATION.search(text):
        return set()
    total = int(up[1]) + int(down[1])
    return {abs(int(up[1]) - int(down[1])) / total} if total else set()


def _value(number: str) -> float:
    """ζ from a number, or `SOME` if the number cannot be a polarization."""
    zeta = fraction(number)
    return zeta if zeta is not None and abs(zeta) <= 1 else SOME


def _take_numbers(text: str) -> tuple[set[float], str]:
    found = _from_electron_counts(text) | set(map(_value, _PERCENT.findall(text)))

    def take_equation(match: re.Match[str]) -> str:
        without_ranges = re.sub(r"(?<=\d)(-|\.\.+)", " ", match["list"])
        first, *others = map(_value, re.findall(_NUMBER, without_ranges))
        if first == SOME and "=" not in match["link"]:  # as in "polarization, 54 electrons"
            return match[0]
        found.update({first}, set(others) - {SOME})
        return " "

    return found, _EQUATION.sub(take_equation, _PERCENT.sub(" ", text))


def _take_words(text: str) -> tuple[set[float], str]:
    is_short = len(re.findall(r"[^\W\d_]{2,}", text)) <= 3 and not re.search(r"\d:\d", text)  # and is no time of day
    found = set()
    for pattern, zeta in _WORDS + _SHORT_WORDS if is_short else _WORDS:
        text, count = re.subn(rf"{_START}(?:{pattern}){_END}", " ", text, flags=re.IGNORECASE)
        if count:
            found.add(zeta)
    return found, text


def take_polarizations(text: str, loosely: bool = True) -> tuple[set[float], str]:
    """The values of ζ that a text gives, and the rest of the text. With `loosely`, a bare "polarized" means ζ = 1.

    >>> take_polarizations("E (ζ = 1/2)"), take_polarizations("para- and ferromagnetic")[0]
    (({0.5}, 'E ( )'), {0.0, 1.0})
    """
    text = unicodedata.normalize("NFKC", text).replace("⁄", "/")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    from_numbers, text = _take_numbers(text)
    from_words, text = _take_words(text)
    found = from_numbers | (from_words - {SOME}) if from_numbers else from_words
    text, count = _BARE_POLARIZED.subn(" ", text)
    if count and loosely and not any(found):
        found.add(1.0)
    return found, text


def polarizations(texts: list[str], loosely: bool = True) -> list[set[float]]:
    """The values of ζ that each of some neighbouring lines gives a table. "See Table 2 for ζ = 1" gives none."""
    if not any(map(_CLUE.search, texts)):  # most cells of a long column of words end here
        return [set() for _ in texts]
    texts = [_ASIDE.sub(" ", text) for text in texts]
    explicit = [take_polarizations(text, loosely=False)[0] for text in texts]
    return explicit if any(map(any, explicit)) or not loosely else [take_polarizations(text)[0] for text in texts]


def mentions_spin(text: str) -> bool:
    """Whether a text speaks of the polarization at all."""
    return bool(_MENTION.search(text))


def is_label(line: str) -> bool:
    """Whether a line gives ζ and no other number, as a block's title does."""
    if not re.search(r"[^\W\d_eEdD]", line):
        return False
    found, rest = take_polarizations(re.sub(r"^\W*\d[.)]\s+(?=[^\W\d])", "", line))
    return bool(found) and not re.search(r"\d", rest)
