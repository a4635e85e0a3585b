"""Sites and modes: everything that can be wrong in a linear model.

    r = H·x + A·θ + noise

A *site* is a few columns of A. It is in one of its *modes*. A mode gives each value θ of the site
a Gaussian prior, and has a cost, which is −2 log of its prior odds. The first mode of a site is the
sound one, and any other is an *error*. An *explanation* is one mode for each site. Its *objective*
is −2 log of its posterior probability, with x and θ integrated out.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..solver.by_reference import by_reference
from ..solver.sparse import owners, starts_of


@by_reference
class Sites(NamedTuple):
    """Site s owns the columns `column[s]:column[s + 1]`, and the modes `mode[s]:mode[s + 1]`.

    Attributes:
        at: For each mode, where its values begin in `mean` and in `variance`.
        cost: For each mode. A mode whose cost is infinite is never chosen.
        group: For each site. At most one site of a group has an error; −1 is no group.
        family: For each site. The sites of one family are alike, and a region takes them in turns.
    """

    column: Ints
    mode: Ints
    at: Ints
    mean: Floats
    variance: Floats
    cost: Floats
    group: Ints
    family: Ints

    @property
    def sound(self) -> Ints:
        """The explanation in which nothing is wrong."""
        return self.mode[:-1]

    @property
    def is_error(self) -> Mask:
        """For each mode, whether it is any other than the sound one."""
        return np.bincount(self.sound, minlength=len(self.cost)) == 0

    def site_of(self, modes: Ints | int) -> Ints:
        return np.asarray(self.mode.searchsorted(modes, "right") - 1)

    def columns_of(self, mode: int) -> slice:
        """Return the columns of the site that has this mode."""
        site = self.site_of(mode)
        return slice(self.column[site], self.column[site + 1])

    def priors(self, modes: Ints) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each column's value under an explanation."""
        at = (self.at[modes] - self.column[:-1])[owners(self.column)] + np.arange(self.column[-1])
        return self.mean[at], self.variance[at]

    def free_values(self, mode: int) -> int:
        """Return how many values of its site a mode leaves free."""
        columns, first = self.columns_of(mode), self.at[mode]
        return int(np.count_nonzero(self.variance[first : first + columns.stop - columns.start]))

    def errors_of(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Return the error modes of these sites, and where those of each site begin among them."""
        starts = starts_of(self.mode[chosen + 1] - self.mode[chosen] - 1)
        first = self.mode[chosen] + 1 - starts[:-1]
        return first[owners(starts)] + np.arange(starts[-1]), starts

    def cheapest_errors(self, chosen: Ints) -> Floats:
        """Return the least cost of an error at each of these sites."""
        mode, starts = self.errors_of(chosen)
        return np.minimum.reduceat(self.cost[mode], starts[:-1])

    def likeliest_errors(self, chosen: Ints, errors: Floats) -> Ints:
        """Return the error mode that suits each of these sites, whose one column has this value."""
        mode, starts = self.errors_of(chosen)
        site, variance = owners(starts), 1 + self.variance[self.at[mode]]
        misfit = (errors[site] - self.mean[self.at[mode]]) ** 2 / variance
        return mode[np.lexsort((self.cost[mode] + np.log(variance) + misfit, site))[starts[:-1]]]
