"""The reference method itself, against the reference answers, closed forms and brute force."""

import itertools
import json

import numpy as np
import pytest
from scipy import sparse

import qaoi
from qaoi_offline.site.scenario import from_document
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.stationary.textbook.chain import MarkovChain
from qaoi_offline.solver.stationary.textbook.flat import FlatProcess, evaluate_flat
from qaoi_offline.solver.stationary.textbook.joint import JointStates
from support import REFERENCE, run_qaoi

FORKING_CHANNEL = {
    "kind": "markov",
    "transitions": [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]],
    "loss": [1, 0, 0.5],
}


def scenario(channel, period, rate, **policy):
    return from_document(
        {
            "channel": channel,
            "queries": {"kind": "periodic", "period": period},
            "energy": {"rate": rate, "bucket": 1},
            "policy": policy,
        }
    )


def long_run_matrix(matrix):
    """The limit of the lazy chain's powers, which is the time average of the chain's own."""
    limit = (np.eye(len(matrix)) + matrix) / 2
    for _ in range(20):
        limit = limit @ limit
    return limit


@pytest.mark.parametrize("name", ["geo-pq", "geo-lossy-pq", "leo-pq", "not-a-threshold-qapa"])
def test_reference_answers(name):
    policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml"), method="textbook")
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    assert qaoi.evaluate(policy).qaoi == pytest.approx(expected["qaoi"], abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_chain_averages_equal_the_limit_of_matrix_powers(seed):
    random = np.random.default_rng(seed)
    edges = np.eye(9)[random.integers(9, size=9)] + (random.random((9, 9)) < 0.06)
    matrix, costs = edges / edges.sum(axis=1, keepdims=True), random.random(9)
    chain, limit = MarkovChain(sparse.csr_matrix(matrix)), long_run_matrix(matrix)
    gain, bias = chain.gain_and_bias(costs)
    assert chain.occupancy(0) == pytest.approx(limit[0], abs=1e-8)
    assert gain == pytest.approx(limit @ costs)
    assert gain + bias == pytest.approx(costs + matrix @ bias)


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize(
    ("channel", "period", "max_age"),
    [({"kind": "constant", "loss": 0.3}, 2, 4), (FORKING_CHANNEL, 1, 3)],
)
def test_no_policy_at_all_does_better_from_any_state(channel, period, max_age, discount):
    small = scenario(channel, period, 0.2, max_age=max_age, discount=discount)
    process = FlatProcess(JointStates(build_model(small)), max_age)
    waiting, sending = process.waiting.toarray(), process.sending.toarray()

    def values(sends):
        matrix = np.where(sends[:, None], sending, waiting)
        if discount is None:
            return long_run_matrix(matrix) @ process.costs
        return np.linalg.solve(np.eye(len(matrix)) - discount * matrix, process.costs)

    options = [(False, True) if tokens else (False,) for tokens in process.tokens]
    best = np.min([values(np.array(each)) for each in itertools.product(*options)], axis=0)
    assert values(process.actions(qaoi.solve(small, method="textbook"))) == pytest.approx(best)


def test_recurrent_classes_count_by_the_chance_of_ending_in_them():
    policy = qaoi.solve(scenario(FORKING_CHANNEL, 1, 1, max_age=40), method="textbook")
    # With a token in every slot the age is geometric, with a mean of 1 / (1 - loss).
    assert evaluate_flat(policy).aoi == pytest.approx(0.25 * 1 + 0.75 * 2)


@pytest.mark.parametrize("discount", [None, 0.9])
def test_ties_wait_so_a_perfect_link_is_used_once_a_query(discount):
    perfect = scenario({"kind": "constant", "loss": 0}, 5, 1, max_age=20, discount=discount)
    figures = evaluate_flat(qaoi.solve(perfect, method="textbook"))
    assert (figures.qaoi, figures.aoi, figures.tx_rate) == pytest.approx((1, 3, 1 / 5))


@pytest.mark.parametrize(
    ("name", "setting", "key"),
    [
        ("geo-qapa", "policy.max_age=4000", "policy.max_age"),
        ("geo-qapa", "energy.bucket=900", "energy.bucket"),
        ("leo-random-qapa", "policy.max_age=40", "queries.longest"),
    ],
)
def test_a_large_model_is_refused_with_the_key_to_reduce(name, setting, key):
    path = REFERENCE / f"{name}.toml"
    result = run_qaoi("solve", path, "--method", "textbook", "--set", setting, status=2)
    assert f"{key}: " in result.stderr
    assert "structured method" in result.stderr
