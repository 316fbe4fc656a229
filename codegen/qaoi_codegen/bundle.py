"""A built bundle: all that flashing and testing need. Opening one loads no solver."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qaoi_codegen.manifest import MANIFEST, Manifest, damaged, digest
from qaoi_offline.base.errors import InputError

if TYPE_CHECKING:
    from qaoi_codegen.table_file import TableFile
    from qaoi_offline.site.scenario import Scenario
    from qaoi_offline.solver.fallback import Fallback
    from qaoi_offline.solver.policy import Policy

SOURCE_FOLDER, COMPILED_FOLDER, C_FOLDER = "source/", "compiled/", "c/"
SCENARIO_FILE, POLICY_FILE, FALLBACK_FILE = "scenario.toml", "policy.npz", "fallback.npz"
MAIN_FILE = "main.py"
_ESSENTIAL_FILES = (
    MAIN_FILE,
    SCENARIO_FILE,
    POLICY_FILE,
    FALLBACK_FILE,
    f"{SOURCE_FOLDER}qaoi_plan.py",
    f"{COMPILED_FOLDER}qaoi_plan.mpy",
)


@dataclass(frozen=True, eq=False)
class Bundle:
    """It holds its files' content, so it stays whole if the folder is rebuilt meanwhile."""

    folder: Path
    manifest: Manifest = field(repr=False)
    _files: Mapping[str, bytes] = field(repr=False)

    @classmethod
    def open(cls, folder: str | Path) -> "Bundle":
        """Read a bundle, checking its format number and the hash of each file."""
        folder = Path(folder)
        manifest = Manifest.read(folder)
        for name in _ESSENTIAL_FILES:
            if name not in manifest.hashes:
                raise damaged(folder / MANIFEST, f"hashes: {name} is not listed")
        files = {}
        for name, expected in manifest.hashes.items():
            path = folder / name
            if not path.is_file():
                raise damaged(path, "missing")
            files[name] = path.read_bytes()
            if digest(files[name]) != expected:
                raise damaged(path, "changed since it was built")
        return cls(folder, manifest, files)

    @property
    def plan_id(self) -> str:
        return self.manifest.plan_id

    @property
    def valid_from(self) -> datetime | None:
        return self.manifest.valid_from

    @property
    def valid_until(self) -> datetime | None:
        """When the fallback takes over; None for a stationary plan."""
        return self.manifest.valid_until

    @property
    def main_script(self) -> bytes:
        """The board's main.py, the same whether `qaoi flash` or mip installs the rest."""
        return self._files[MAIN_FILE]

    def board_files(self, compiled: bool) -> dict[str, bytes]:
        """The tables, and plan and firmware as .mpy or as .py, by their path on the board."""
        folder, suffix = (COMPILED_FOLDER, ".mpy") if compiled else (SOURCE_FOLDER, ".py")
        return {
            name.removeprefix(folder): content
            for name, content in sorted(self._files.items())
            if name.startswith(folder) and name.endswith((suffix, ".bin"))
        }

    @property
    def c_files(self) -> dict[str, bytes]:
        """The C library by its paths in `c/`; empty unless the bundle was built with it."""
        names = (name for name in self._files if name.startswith(C_FOLDER))
        return {name.removeprefix(C_FOLDER): self._files[name] for name in names}

    @cached_property
    def plan(self) -> dict[str, Any]:
        """The values in the plan's module, which is read and not run."""
        name = f"{SOURCE_FOLDER}qaoi_plan.py"
        try:
            return {
                ast.unparse(line.targets[0]): ast.literal_eval(line.value)
                for line in ast.parse(self._files[name]).body
                if isinstance(line, ast.Assign)
            }
        except (SyntaxError, ValueError):
            raise damaged(self.folder / name, "not a list of plain values") from None

    def table(self, key: str) -> "TableFile":
        """The one that the plan calls TABLE or FALLBACK."""
        from qaoi_codegen.table_file import TableFile

        return TableFile(self._files[SOURCE_FOLDER + self.plan[key][0]], self.plan[key])

    @cached_property
    def policy(self) -> "Policy":
        """The solver's policy. It owes nothing to the tables, so it can judge them."""
        from qaoi_codegen import archive

        return archive.restore_policy(self.scenario, self._files[POLICY_FILE])

    @cached_property
    def scenario(self) -> "Scenario":
        """With the rate that the node has, although this release may reckon a battery otherwise."""
        from qaoi_offline.site.scenario.portable import restore_scenario

        rate = Fraction(self.plan["RATE_TOKENS"], self.plan["RATE_SLOTS"])
        refill = "steady" if self.plan["STEADY"] else "random"
        values: dict[str, Any] = {"energy.rate": float(rate), "energy.refill": refill}
        if self.plan.get("LOSS_IS_FREE"):
            values["energy.charge"] = "delivery"
        try:
            scenario = restore_scenario(self.folder, self._files)
        except InputError:  # As when sleep alone now rules out the battery's life.
            return restore_scenario(self.folder, self._files, values | {"battery.life": None})
        return scenario if scenario.settings.energy.rate == rate else scenario.with_values(values)

    @cached_property
    def fallback(self) -> "Fallback":
        """What the node follows without a plan."""
        from qaoi_codegen import archive

        return archive.restore_fallback(self.policy.scenario, self._files[FALLBACK_FILE])
