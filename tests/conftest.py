import pytest
from hypothesis import settings
from systems import random_plant

import fastlqg as fl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def example():
    return fl.plants.example()


@pytest.fixture
def mimo():
    return random_plant(3, 2, 2)


@pytest.fixture(params=["example", "mimo"])
def plant(request):
    return request.getfixturevalue(request.param)
