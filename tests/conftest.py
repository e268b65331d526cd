import logging

import pyro
import pytest
from hypothesis import settings

from pyro_dahmc.support.threads import own_threads

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    pyro.set_rng_seed(0)
    logging.getLogger("pyro_dahmc").disabled = False  # Hydra silences logging for good, once a test runs the command
    logging.getLogger().setLevel(logging.WARNING)
    with own_threads():
        yield
