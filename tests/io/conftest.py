import pytest

from tsad.errors import on_command_line


@pytest.fixture(autouse=True)
def messages_as_written():
    """These tests name remedies as the command line does."""
    with on_command_line():
        yield
