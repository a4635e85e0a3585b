"""How far all impedances are off: the width of the prior that they share."""

import numpy as np

from ..arrays import Floats, Ints
from ..hypotheses.tolerance import LARGEST, LEAST
from .evidence import Posterior, UnknownPriors, gains_of

TOLERANCES = np.append(0.0, np.geomspace(LEAST, LARGEST, 25))


def evidence_for(posterior: Posterior, small: Ints) -> Floats:
    """How far the cost falls if these parameters share each of the tolerances."""
    variances = posterior.variances.copy()
    variances[small] = 0.0
    rest = Posterior(posterior.normal, posterior.b, variances)
    rows = posterior.normal[np.ix_(rest.used, small)]
    s, vectors = np.linalg.eigh(
        posterior.normal[np.ix_(small, small)] - rows.T @ rest.influence[:, small]
    )
    return _savings(s.clip(0.0), rest.evidence[1][small] @ vectors).sum(axis=1)


def robust_evidence_for(
    posterior: Posterior, small: Ints, large: Ints, priors: UnknownPriors
) -> Floats:
    """The same with each impedance judged alone, and free to be an error of its own.

    That finds the right width where a few are far off, but understates how sure it is.
    """
    unknown = np.where(posterior.variances[large] > 0, large, small)
    s, q = posterior.evidence[0][unknown], posterior.evidence[1][unknown]
    alone = gains_of(s, q, UnknownPriors._make(by_parameter[large] for by_parameter in priors))[0]
    return np.maximum(_savings(s, q), alone).sum(axis=1)


def _savings(s: Floats, q: Floats) -> Floats:
    """Tolerances × parameters."""
    v = TOLERANCES[:, None] ** 2
    return (s > 0) * q**2 * v / (1 + v * s) - np.log1p(v * s)
