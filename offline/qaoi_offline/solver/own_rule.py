"""A researcher's own rule, written as a function, as a policy that can be evaluated."""

import inspect
import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Flags, Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.model import Layout, Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.model import StationaryModel

_DEFAULT_AGES = 10_000
_MOST_CALLS, _MOST_STATES = 20_000_000, 5_000_000_000
"""Either takes about ten seconds with a simple rule."""


def policy_from_rule(
    scenario: Scenario, rule: Callable[..., Any], period: int = 1, up_to_age: int | None = None
) -> Policy:
    """The policy that sends where `rule` is true. Its parameters name what it looks at.

    Those are any of `age`, `tokens`, `slot` and `loss`, and for a stationary scenario `channel`
    and `query`. There `slot` repeats with the model and with `period`. Ages above `up_to_age` act
    as that one.
    """
    if not isinstance(scenario, Scenario) or not callable(rule):
        raise InputError("write policy_from_rule(load(path), rule), where the rule is a function")
    for name, number in (("period", period), ("up_to_age", 1 if up_to_age is None else up_to_age)):
        if not isinstance(number, int | np.integer) or not 1 <= number <= limits.MAX_AGE_SLOTS:
            raise InputError(
                f"{name}={number!r}: give whole slots, from 1 to {limits.MAX_AGE_SLOTS:,}"
            )
    model = build_model(scenario)
    wanted = _parameters(rule, () if scenario.is_calendar else ("channel", "query"))
    layout = _layout(model, wanted, period)
    if layout.size * model.energy.bucket > limits.MAX_CALENDAR_ROWS:
        raise InputError(
            f"period={period}: the rule would repeat only after {layout.period:,} slots"
        )
    ages = up_to_age or model.max_age or (model.horizon + 1 if model.horizon else _DEFAULT_AGES)
    by_position = {name: each for name, each in _states(model, layout).items() if name in wanted}
    # Positions that look alike to the rule are asked once.
    table = np.column_stack([np.zeros(layout.size), *by_position.values()])
    _, firsts, like = np.unique(table, axis=0, return_index=True, return_inverse=True)
    states = [{name: each[first].item() for name, each in by_position.items()} for first in firsts]
    bucket = model.energy.bucket
    rules = _tabulated(rule, wanted, states, bucket if "tokens" in wanted else 1, ages)
    columns = np.minimum(np.arange(bucket), rules.bucket - 1)
    return Policy(scenario, model, layout, rules.picked(like.ravel(), columns))


def _parameters(rule: Callable[..., Any], more: tuple[str, ...]) -> set[str]:
    known = ("age", "tokens", "slot", "loss", *more)
    wanted: set[str] = set()
    for name, parameter in inspect.signature(rule).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            wanted |= set(known)
        elif name in known and parameter.kind != parameter.POSITIONAL_ONLY:
            wanted.add(name)
        elif parameter.default is parameter.empty:
            raise InputError(
                f"the rule's parameter {name!r} is unknown; "
                f"this scenario gives {', '.join(known)}, by name"
            )
    return wanted


def _layout(model: Model, wanted: set[str], period: int) -> Layout:
    """With no more positions than the rule tells apart, where that is up to us."""
    if not isinstance(model, StationaryModel):
        return model.layout
    periods, observed = [math.lcm(period, model.period) if "slot" in wanted else 1], []
    for chain, names in ((model.channel, {"channel", "loss"}), (model.queries, {"query"})):
        size = chain.size if wanted & names else 1
        periods.append(size if chain.is_clocked else 1)
        observed.append(1 if chain.is_clocked else size)
    return Layout(math.lcm(*periods), *observed)


def _states(model: Model, layout: Layout) -> dict[str, Any]:
    """By position, all that a rule can look at but age and tokens."""
    shape = layout.period, layout.channel_states, layout.query_states
    slot, *observed = np.unravel_index(np.arange(layout.size), shape)
    if isinstance(model, CalendarModel):
        return {"slot": slot, "loss": model.loss}
    assert isinstance(model, StationaryModel)
    channel, query = (
        (chain.start + slot) % chain.size if chain.is_clocked else state
        for chain, state in zip((model.channel, model.queries), observed, strict=True)
    )
    return {"slot": slot, "loss": model.loss[channel], "channel": channel, "query": query}


def _tabulated(
    rule: Callable[..., Any],
    wanted: set[str],
    states: list[dict[str, Any]],
    bucket: int,
    oldest: int,
) -> Rules:
    ages, rows = np.arange(1, (oldest if "age" in wanted else 1) + 1), len(states) * bucket
    ages.flags.writeable = False
    _require_quick(rows, rows * len(ages))
    switches: list[Ints] = []
    for state, tokens in product(states, range(1, bucket + 1)):
        arguments = state | {"tokens": tokens} if "tokens" in wanted else state
        sends = (
            _by_age(rule, arguments, ages, rows) if "age" in wanted else [bool(rule(**arguments))]
        )
        switches.append(ages[np.diff(sends, prepend=False)])
    offsets = np.cumsum([0, *map(len, switches)])
    return Rules(bucket, offsets, np.concatenate(switches))


def _by_age(rule: Callable[..., Any], arguments: dict[str, Any], ages: Ints, rows: int) -> Flags:
    """All ages at once if the rule can take an array, as one with `&` and `|` can."""
    try:
        return np.broadcast_to(rule(age=ages, **arguments), ages.shape).astype(bool)
    except (ValueError, TypeError):
        _require_quick(rows * len(ages), 0)
    return np.array([bool(rule(age=age, **arguments)) for age in ages.tolist()])


def _require_quick(calls: int, states: int) -> None:
    if calls > _MOST_CALLS or states > _MOST_STATES:
        raise InputError(
            f"the rule would be asked about {max(calls, states):,} states; pass up_to_age=, the "
            "age past which it no longer changes, or write it with & and | so that age can be "
            "an array"
        )
