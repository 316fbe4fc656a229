"""Proof that a generated table, read by the node's own lookup, decides as the policy does."""

import numpy as np

from qaoi_codegen.packing import MAX_SWITCH_AGE
from qaoi_codegen.table_file import TableFile
from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.rules import Rules

OLDEST_AGE = MAX_SWITCH_AGE + 1


def check_table(rules: Rules, table: TableFile) -> int:
    """Raise CheckFailed at the first wrong decision; else return how many were checked."""
    lookup, can_send, checked = table.reader(), rules.can_send, 0
    passed: set[int] = set()
    with stage("Checking the tables") as report:
        for first in range(0, rules.positions, lookup.span):
            report(first, rules.positions)
            end = min(first + lookup.span, rules.positions)
            lookup.turn_to(first)
            lines = np.frombuffer(lookup.lines, np.uint16, end - first)
            for wrong in np.flatnonzero((lines != 0) != can_send[first:end]):
                raise _fault(table, f"position {first + wrong}, on whether it ever sends")
            checked += end - first
            # Equal buffers give equal answers, so equal rules need be compared with them once.
            bounds = rules.offsets[first * rules.bucket : end * rules.bucket + 1]
            compared = (
                lines,
                lookup.cells,
                bounds - bounds[0],
                rules.switches[bounds[0] : bounds[-1]],
            )
            if (key := hash(tuple(each.tobytes() for each in compared))) in passed:
                continue
            passed.add(key)
            *state, expected = probes(rules, first + np.flatnonzero(lines))
            answers = map(lookup.sends, *(column.tolist() for column in state))
            for wrong in np.flatnonzero(np.fromiter(answers, bool) != expected):
                position, age, tokens = (column[wrong] for column in state)
                raise _fault(table, f"position {position}, age {age}, tokens {tokens}")
            checked += len(expected)
    return checked


def probes(rules: Rules, positions: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Position, age, tokens and decision (0 or 1) of lookups at `positions`.

    They lie at both sides of every switch point, and at the extremes of every row.
    """
    rows = (positions[:, None] * rules.bucket + np.arange(rules.bucket)).ravel()
    starts, ends = rules.offsets[rows], rules.offsets[rows + 1]
    counts = ends - starts
    earlier_points = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    points = np.repeat(starts, counts) + earlier_points
    point_rows, point_ages = np.repeat(rows, counts), rules.switches[points]

    # A row sends once an odd number of its switch points are passed.
    probe_rows = np.concatenate((rows, rows, point_rows, point_rows))
    extremes = np.repeat((1, OLDEST_AGE), len(rows))
    ages = np.concatenate((extremes, point_ages - 1, point_ages))
    passed_at_1 = np.isin(rows, point_rows[point_ages == 1])
    passed = np.concatenate((passed_at_1, counts, earlier_points, earlier_points + 1))
    positions, token_index = np.divmod(probe_rows, rules.bucket)
    return positions, ages, token_index + 1, passed.astype(np.int64) % 2


def _fault(table: TableFile, where: str) -> CheckFailed:
    return CheckFailed(
        f"the generated table {table.name} differs from the policy at {where}; nothing was "
        "written. This is a fault in qaoi: please report it with the scenario"
    )
