"""The files that each release stored, unpacked."""

import json
import zipfile
from pathlib import Path

import pytest

from .make_fixtures import RELEASES


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for release in RELEASES:
        with zipfile.ZipFile(Path(__file__).with_name(f"{release}.zip")) as archive:
            archive.extractall(folder / release)
    return folder


@pytest.fixture
def released(unpacked, release):
    """The folder of one release's files. Tests copy any that they change."""
    return unpacked / release


@pytest.fixture
def expected(released):
    """What that release itself read from each file."""
    return json.loads((released / "expected.json").read_text())
