"""The doctor command."""

import warnings

from ueg_jax.cli.output import status, write
from ueg_jax.compiler.support import fast_path_is_open
from ueg_jax.reports import doctor as report
from ueg_jax.tables.text import as_markdown, printable


def doctor(*, points: int = report.POINTS) -> int:
    """Check and time this machine's devices. The output is Markdown, to paste into a report.

    Parameters
    ----------
    points
        The size of the grid. A GPU needs some millions to be busy.
    """
    if points < 1:
        raise ValueError(f"--points must be at least 1, not {points}")
    write("".join(f"- {key}: {printable(value)}\n" for key, value in report.facts().items()))
    with warnings.catch_warnings(action="ignore"):  # the lines above have said why not
        is_fast = fast_path_is_open()
    done = []
    with status("checking") as update:
        for check in report.checks(points):
            done.append(check)
            update(f"checking: {check.model} on {check.device}")
    compared = "the fast path against the plain one" if is_fast else "the plain path, against itself"
    write(f"\nOn {points:,} polarized float64 points, {compared}:\n\n{as_markdown(report.table(done), 3)}\n\n")
    failed = sum(not check.passed for check in done)
    write(f"{failed} of {len(done)} checks failed.\n" if failed else f"All agree to {report.TOLERANCE:g}.\n")
    return 1 if failed else 0
