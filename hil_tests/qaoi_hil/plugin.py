"""The pytest fixture `hil`, for virtual and real boards alike."""

from argparse import ArgumentError
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from qaoi_codegen.bundle import Bundle
    from qaoi_hil.verdict import Verdict
    from qaoi_offline.site.scenario import Scenario


@pytest.hookimpl(trylast=True)
def pytest_load_initial_conftests(parser: pytest.Parser, args: list[str]) -> None:
    """Add --port last of all. Many suites and plugins have their own, which then serves here."""
    if not hasattr(parser.parse_known_args(args), "port"):
        with suppress(ArgumentError):  # The name is taken, for a value that is stored elsewhere.
            parser.getgroup("qaoi").addoption("--port", help="The board for the hil fixture.")


@pytest.fixture
def hil(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Callable[..., "Verdict"]:
    """`hil(target, seed=0, check=True, **options)` flashes a board and tests it.

    `target` is a bundle, its folder, a scenario or its file; `options` are those of
    `qaoi_hil.run`. Unless `check` is false, a failing verdict fails the test.
    """
    from qaoi_codegen.build import build
    from qaoi_codegen.bundle import Bundle
    from qaoi_codegen.manifest import digest
    from qaoi_flash import flash
    from qaoi_hil.board import NoInterpreter
    from qaoi_hil.runner import run
    from qaoi_offline.site.scenario import Scenario, load
    from qaoi_offline.solver.solve import solve

    port = request.config.getoption("--port")
    if port and hasattr(request.config, "workerinput"):
        pytest.fail("one board cannot serve parallel tests; with --port, pass -n0", pytrace=False)

    def test(
        target: "Bundle | Scenario | str | Path", seed: int = 0, check: bool = True, **options: Any
    ) -> "Verdict":
        if isinstance(target, str | Path):
            target = Bundle.open(target) if Path(target).is_dir() else load(target)
        if isinstance(target, Scenario):
            target = build(solve(target), tmp_path_factory.mktemp("bundle"))
        # Before the run, so that a board that dies leaves them in the report too.
        request.node.user_properties += [("qaoi_seed", seed), ("qaoi_plan_id", target.plan_id)]
        request.node.user_properties.append(
            ("qaoi_bundle_sha256", digest(target.manifest.to_bytes()))
        )
        if port:
            flash(target, port)
        try:
            verdict = run(target, port, seed=seed, **options)
        except NoInterpreter as reason:
            pytest.skip(str(reason))
        if check and not verdict.passed:
            pytest.fail(verdict.explain(), pytrace=False)
        return verdict

    return test
