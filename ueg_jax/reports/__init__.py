"""The command's tables, figures and reports, for a notebook. Matplotlib is imported when something is drawn."""

from ueg_jax.reports.fit import FitReport
from ueg_jax.reports.plots import plot
from ueg_jax.reports.tables import compare, conditions, names, values
from ueg_jax.tables.text import as_csv, as_markdown

__all__ = ["FitReport", "as_csv", "as_markdown", "compare", "conditions", "names", "plot", "values"]
