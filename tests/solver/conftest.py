import pytest

from qaoi_offline.site.scenario import from_document


@pytest.fixture
def stationary():
    """The paper's first scenario without discount or age cap; dotted keys change it."""

    def make(**values):
        document = {
            "channel": {"kind": "constant", "loss": 0.2},
            "queries": {"kind": "periodic", "period": 40},
            "energy": {"rate": 0.1, "bucket": 10},
        }
        return from_document(document, values={k.replace("__", "."): v for k, v in values.items()})

    return make
