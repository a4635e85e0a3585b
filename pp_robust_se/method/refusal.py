"""Conventions that leave no state to trust. The estimate then fails, and names the convention."""

import numpy as np

from ..hypotheses.conventions import Unsigned
from ..hypotheses.units import Misread
from .explanation import Explanation
from .starts import fits_well


def why_refused(found: Explanation) -> str:
    """Return the reason to give no estimate from the likeliest explanation, if there is one."""
    if _are_many_misread(found) and fits_well(found):
        return (
            "Many readings have another unit or type than pandapower expects. "
            "Convert them and their std_dev, as the findings say."
        )
    if any(isinstance(each, Unsigned) for each in found.hypotheses):
        return "The flows on the branches have no sign. Give them their sign, or set them to NaN."
    return ""


def _are_many_misread(found: Explanation) -> bool:
    """Return whether over a third of the rows is misread. The rest cannot outvote so many."""
    misread = [each.rows(found.model) for each in found.hypotheses if isinstance(each, Misread)]
    rows = found.fit.problem.noisy
    return 3 * sum(int(np.sum(each & rows)) for each in misread) > int(rows.sum())
