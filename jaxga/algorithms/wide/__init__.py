"""The search that `Portfolio` runs on wide batches: several searchers side by side."""

from jaxga.algorithms.wide.algorithm import Wide, WideSearch
from jaxga.algorithms.wide.width import is_wide, usual_width, width_for_accelerator

__all__ = ["Wide", "WideSearch", "is_wide", "usual_width", "width_for_accelerator"]
