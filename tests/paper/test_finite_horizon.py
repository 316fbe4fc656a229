import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from qaoi_offline.base.errors import InputError
from qaoi_offline.solver.finite_horizon import Episode

OBJECTIVES = ["aoi", "qaoi", "eaoi"]


def histories(episode, decide, ages, sends=()):
    """Every way in which the episode can go on: its probability, Δ(0) to Δ(T) and the actions."""
    if len(sends) == episode.slots:
        yield 1, ages, sends
        return
    sending = decide(len(sends) + 1, ages[-1])
    lost = Fraction(str(episode.loss)) if sending else 1
    for chance, age in ((lost, ages[-1] + 1), (1 - lost, 1)):
        if chance:
            for rest, *history in histories(episode, decide, (*ages, age), (*sends, sending)):
                yield chance * rest, *history


def expected_cost(episode, decide, initial_age):
    def cost(ages, sends):
        paid = {"aoi": sum(ages[1:]), "qaoi": ages[-1], "eaoi": ages[-1 if sends[-1] else -2]}
        return Fraction(str(episode.send_cost)) * sum(sends) + paid[episode.objective]

    return sum(
        p * cost(ages, sends) for p, ages, sends in histories(episode, decide, (initial_age,))
    )


def best_policy(episode):
    thresholds = episode.thresholds(100)
    return lambda slot, age: age >= thresholds[slot - 1]


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("loss", "send_cost", "initial_age"), [(0.2, 1, 3), (0.7, 0.5, 9), (0, 2, 1), (0.5, 4, 20)]
)
def test_thresholds_cost_as_little_as_the_best_of_all_policies(
    objective, loss, send_cost, initial_age
):
    episode = Episode(4, loss, send_cost, objective)
    states = [
        (slot, age) for slot in range(1, 5) for age in (*range(1, slot), initial_age + slot - 1)
    ]
    tables = (
        dict(zip(states, actions, strict=True))
        for actions in itertools.product((False, True), repeat=len(states))
    )
    least = min(
        expected_cost(episode, lambda *state, table=table: table[state], initial_age)
        for table in tables
    )
    assert expected_cost(episode, best_policy(episode), initial_age) == least


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("send_cost", [0, 1, 4, 5, 20, 2000])
@pytest.mark.parametrize("loss", ["0", "0.2", "0.7"])
def test_last_slot_has_the_closed_form_and_ties_wait(objective, send_cost, loss):
    # Under EAoI a send also delays the answer by a slot.
    break_even = (send_cost + (objective == "eaoi")) / (1 - Fraction(loss))
    thresholds = Episode(50, float(loss), send_cost, objective).thresholds(10_000)
    assert thresholds[-1] == math.floor(break_even) + 1


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_distributions_equal_the_sum_over_all_histories(objective):
    episode, initial = Episode(7, 0.3, 1.5, objective), np.array([0, 0.5, 0, 0.2, *[0] * 20, 0.3])
    aoi, qaoi, counts = np.zeros(32), np.zeros(32), np.zeros(8)
    for initial_age in np.flatnonzero(initial):
        for chance, ages, sends in histories(episode, best_policy(episode), (initial_age,)):
            weight = float(chance) * initial[initial_age]
            np.add.at(aoi, list(ages[1:]), weight / 7)
            qaoi[ages[-1]] += weight
            counts[sum(sends)] += weight

    outcome = episode.outcome(initial)
    assert outcome.aoi_pmf == pytest.approx(aoi)
    assert outcome.qaoi_pmf == pytest.approx(qaoi)
    assert outcome.sends_pmf == pytest.approx(counts)


def test_a_dead_link_is_never_used():
    assert np.isinf(Episode(5, 1, 0, "aoi").thresholds(100)).all()


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ((0, 0.2, 1, "aoi"), "slots"),
        ((5, 1.2, 1, "aoi"), "loss"),
        ((5, 0.2, math.nan, "aoi"), "send_cost"),
        ((5, 0.2, 1, "pq"), "objective"),
    ],
)
def test_bad_parameters_are_named(arguments, field):
    with pytest.raises(InputError, match=f"^{field}="):
        Episode(*arguments)
