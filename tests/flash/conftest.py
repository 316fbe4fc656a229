import pytest

import qaoi
from qaoi_flash import connection
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from support import REFERENCE


@pytest.fixture(scope="session")
def interpreter():
    try:
        return find_interpreter()
    except NoInterpreter as reason:
        pytest.skip(str(reason))


@pytest.fixture
def board(interpreter):
    with VirtualBoard() as board:
        yield board


@pytest.fixture(params=["littlefs", "fat"])
def filesystem(request, interpreter):
    return request.param


@pytest.fixture
def impatient(monkeypatch):
    """Give up on a board sooner than a user would want."""
    monkeypatch.setattr(connection, "ANSWER_TIMEOUT_S", 2.0)


@pytest.fixture(scope="session")
def build_bundle(tmp_path_factory):
    def build(name, settings=None):
        scenario = qaoi.load(REFERENCE / f"{name}.toml", settings)
        return qaoi.build(qaoi.solve(scenario), tmp_path_factory.mktemp("a bundle"))

    return build


@pytest.fixture(scope="session")
def old(build_bundle):
    return build_bundle("geo-average")


@pytest.fixture(scope="session")
def new(build_bundle):
    return build_bundle("leo-average")


@pytest.fixture(scope="session")
def calendar(build_bundle):
    return build_bundle("contacts-steady")
