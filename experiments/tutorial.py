"""The training step of docs/tutorials/own_architecture.md, for the scripts that compile it or time it on a GPU."""

import re
from pathlib import Path
from typing import Any

import numpy as np

PAGE = Path(__file__).parents[1] / "docs/tutorials/own_architecture.md"


def step_and_arguments() -> tuple[Any, tuple[Any, ...]]:
    """Run the page up to the block that defines `step`, on the current device."""
    blocks = iter(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))
    names: dict[str, Any] = {"__name__": "tutorial", "print": lambda *_: None}
    while "step" not in names:
        exec(next(blocks), names)
    names["rows"] = np.arange(4)
    return names["step"], tuple(names[x] for x in ("exchange", "state", "starts", "rows", "batch", "ions"))
