"""What the reader tells the user about a table that it does read."""

import dataclasses
from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 6) -> str:
    """Some items in a sentence.

    >>> listed([2, 10]), listed(range(9), most=3)
    ('2 and 10', '0, 1, 2 and 6 more')
    """
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def on_lines(lines: Iterable[int]) -> str:
    distinct = sorted(set(map(int, lines)))
    return f"line{'s' * (len(distinct) > 1)} {listed(distinct)}"


@dataclasses.dataclass
class Report:
    warnings: list[tuple[str, str]] = dataclasses.field(default_factory=list)  # the place, and the message
    details: list[str] = dataclasses.field(default_factory=list)  # for `Dataset.describe`
    used_lines: set[int] = dataclasses.field(default_factory=set)  # the remarks that gave ζ or a unit

    def warn(self, lines: Iterable[int], message: str) -> None:
        lines = list(lines)
        self.warnings.append((on_lines(lines) if lines else "", message))
