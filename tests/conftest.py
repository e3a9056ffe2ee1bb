import os

import pytest
from hypothesis import HealthCheck, Phase, settings

from fastumed._kernels.counting import source
from tests import optional

settings.register_profile(
    "quick",
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
# Shrinking a failure can take minutes and many gigabytes, so only the quick profile does it.
UNSHRUNK = settings(settings.get_profile("quick"), phases=[Phase.explicit, Phase.generate])
settings.register_profile("long", UNSHRUNK, max_examples=1200)
settings.register_profile("emulated", UNSHRUNK, max_examples=20)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(params=source.instruction_sets())
def instruction_set(request):
    before = source.instruction_set()
    source.use_instruction_set(request.param)
    yield request.param
    source.use_instruction_set(before)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except ImportError as error:
        if not optional.is_about_one(error):
            raise
        pytest.skip(str(error))
