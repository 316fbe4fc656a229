from contextlib import ExitStack

import pytest

import qaoi
from flash.helpers import put
from flash.wired import SENSOR, SETTINGS, WiredBoard
from qaoi_flash import connection, flash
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
    built = {}

    def build(name, settings=None):
        if (key := repr((name, settings))) not in built:
            scenario = qaoi.load(REFERENCE / f"{name}.toml", settings)
            built[key] = qaoi.build(qaoi.solve(scenario), tmp_path_factory.mktemp("a bundle"))
        return built[key]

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


@pytest.fixture(scope="session")
def image_of(interpreter):
    """The flash of a board that has been given a bundle. Flashing for each test would be slow."""
    images = {}

    def image(bundle, chip=None, files=None):
        if (key := (bundle.folder, chip)) not in images:
            with VirtualBoard(flash_bytes=512 * 1024, chip=chip) as board:
                put(board, files or {})
                flash(bundle, board.port)
                images[key] = board.image()
        return images[key]

    return image


@pytest.fixture
def flashed(image_of, old):
    """A board with the bundle `old`, and its clock set."""
    with VirtualBoard(image=image_of(old)) as board:
        board.clock.set_rtc(board.clock.now_ms / 1000)
        yield board


@pytest.fixture
def wired(image_of, build_bundle):
    """Makes a flashed board with a sensor, a RockBLOCK and a DS3231, and its clock set."""
    with ExitStack() as boards:

        def make(settings=(), chip="esp32", **options):
            bundle = build_bundle("geo-average", {**SETTINGS, **dict(settings)})
            image = image_of(bundle, chip, {"qaoi_sensor.py": SENSOR})
            board = boards.enter_context(WiredBoard(image=image, chip=chip, **options))
            board.clock.set_rtc(board.now_s())
            return board

        yield make
