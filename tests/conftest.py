import os

import pytest
from hypothesis import HealthCheck, settings

from mdsl.cuts import subproblems
from mdsl.kernels.compiled.loading import simplex

COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", derandomize=True, max_examples=36, **COMMON)
settings.register_profile("thorough", max_examples=2000, **COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session", autouse=True)
def compiled_code():
    """Compiled before any test waits for it, and used on small models too, as most tests have those."""
    simplex()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subproblems, "SMALL_MODEL", 0)
        yield
