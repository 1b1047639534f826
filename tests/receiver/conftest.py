import pytest

from receiver.cell import template


@pytest.fixture(scope="session")
def sdr_cell():
    return template.parse(template.cell_text(preset="sdr"))
