import pytest

from tests.design.helpers import clean_frame


@pytest.fixture
def frame():
    return clean_frame()
