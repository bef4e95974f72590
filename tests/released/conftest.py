"""The files that the first release stored, unpacked."""

import json
import zipfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The folder of the files. Tests copy any that they change."""
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).with_name("5514faf.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def expected(released):
    """What that release itself read from each file."""
    return json.loads((released / "expected.json").read_text())
