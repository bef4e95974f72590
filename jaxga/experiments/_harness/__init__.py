"""What all experiment commands share: flags, progress, resuming, reports and result files."""

from jaxga.experiments._harness.cells import Cell, Settings, Task, anova_p, find
from jaxga.experiments._harness.command import Experiment
from jaxga.experiments._harness.findings import contrast, lead, listed, pairs_of
from jaxga.experiments._harness.tables import Table

__all__ = [
    "Cell",
    "Experiment",
    "Settings",
    "Table",
    "Task",
    "anova_p",
    "contrast",
    "find",
    "lead",
    "listed",
    "pairs_of",
]
