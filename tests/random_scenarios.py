"""Hypothesis strategies for small stationary scenarios, rich in degenerate cases."""

from hypothesis import strategies as st

from qaoi_offline.site.scenario import from_document

probabilities = st.sampled_from([0.2, 0.0, 1.0, 0.5, 0.7, 0.9])


def distributions(size):
    weights = st.lists(st.sampled_from([0, 0, 1, 3]), min_size=size, max_size=size).filter(any)
    return weights.map(lambda row: [weight / sum(row) for weight in row])


def transitions(size):
    """Half of all entries are 0, so many chains are reducible or periodic."""
    return st.lists(distributions(size), min_size=size, max_size=size)


def table(kind, **keys):
    return st.fixed_dictionaries({"kind": st.just(kind), **keys})


def markov_channels(size):
    losses = st.lists(probabilities, min_size=size, max_size=size)
    return table("markov", transitions=transitions(size), loss=losses)


def markov_queries(size):
    states = st.lists(st.integers(0, size - 1), min_size=1, unique=True)
    return table("markov", transitions=transitions(size), query_states=states)


channels = st.one_of(
    st.integers(2, 4).flatmap(markov_channels),
    table("periodic", loss=st.lists(probabilities, min_size=2, max_size=4)),
    table("constant", loss=probabilities),
)
channels = st.builds(
    lambda channel, latency: {**channel, "latency": latency}, channels, st.sampled_from([0, 1, 5])
)
queries = st.one_of(
    table("periodic", period=st.integers(1, 6), offset=st.integers(0, 3)),
    st.integers(2, 3).flatmap(markov_queries),
    table("interval", pmf=st.integers(1, 4).flatmap(distributions)),
    table("uniform", shortest=st.integers(1, 2), longest=st.integers(2, 4)),
    table("bernoulli", probability=st.sampled_from([0.3, 1.0])),
)
energies = st.fixed_dictionaries(
    {
        "rate": st.sampled_from([0.25, 0.0, 1.0, 0.5, 0.2, 0.4]),
        "bucket": st.integers(1, 3),
        "refill": st.sampled_from(["random", "steady"]),
        "charge": st.sampled_from(["attempt", "delivery"]),
    }
)
objectives = st.fixed_dictionaries(
    {"objective": st.sampled_from(["qaoi", "aoi"]), "max_age": st.sampled_from([12, 1, 2, 5, 30])},
    optional={"discount": st.sampled_from([0.95, 0.5, 0.999])},
)
documents = st.fixed_dictionaries(
    {"channel": channels, "queries": queries, "energy": energies, "policy": objectives}
)
scenarios = documents.map(from_document)

# Here the age is bounded, and a delivery takes a few slots.
lively_channels = st.sampled_from(
    [
        {"kind": "constant", "loss": 0.3},
        {"kind": "constant", "loss": 0, "latency": 2},
        {"kind": "periodic", "loss": [0.2, 1, 0.5]},
        {"kind": "markov", "transitions": [[0.7, 0.3], [0.5, 0.5]], "loss": [0.1, 1], "latency": 1},
    ]
)
lively_queries = st.one_of(
    table("periodic", period=st.sampled_from([6, 1, 4]), offset=st.integers(0, 3)),
    table("uniform", shortest=st.integers(1, 3), longest=st.integers(3, 6)),
)
lively_scenarios = st.fixed_dictionaries(
    {
        "channel": lively_channels,
        "queries": lively_queries,
        "energy": energies.filter(lambda energy: energy["rate"] > 0),
        "policy": objectives,
    }
).map(from_document)
