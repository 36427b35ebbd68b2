"""Pictures of results, drawn with Matplotlib, and the report on a release.

Each function returns its axes: one `Axes`, or an array of them if there are several panels.
`ax` takes axes of your own, one for each panel.
"""

from mixarray.plot.chain_plots import inclusion, traces
from mixarray.plot.imputation_plots import imputations
from mixarray.plot.interval_plots import comparison, estimates, job_flows
from mixarray.plot.lorenz_plots import lorenz
from mixarray.plot.prediction_plots import predictions
from mixarray.plot.release_plots import distributions, risk
from mixarray.plot.release_report import report
from mixarray.plot.table_plots import heatmap, variance_shares

__all__ = [
    "comparison",
    "distributions",
    "estimates",
    "heatmap",
    "imputations",
    "inclusion",
    "job_flows",
    "lorenz",
    "predictions",
    "report",
    "risk",
    "traces",
    "variance_shares",
]
