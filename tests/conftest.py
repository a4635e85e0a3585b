import warnings

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from pp_robust_se import EstimationWarning

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def quiet():
    """For tests that read the findings, and not the warnings that repeat them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        yield
