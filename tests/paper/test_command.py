import csv
import json

import matplotlib.image
import pytest
from click.testing import CliRunner

from qaoi.cli import main
from qaoi.paper import averages
from support import REFERENCE, run_qaoi


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The command's JSON by figure, for every figure but with one loss on each curve of means."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(averages, "LOSSES", (0.2,))
        folder = tmp_path_factory.mktemp("paper")
        result = CliRunner().invoke(main, ["paper", "-o", str(folder), "--json", "--debug"])
    assert result.exit_code == 0, result.exception
    return {each["figure"]: each for each in json.loads(result.stdout)}


def numbers(figure, column, **where):
    with open(figure["csv"], newline="") as stream:
        rows = [row for row in csv.DictReader(stream) if where.items() <= row.items()]
    return [float(row[column]) for row in rows]


def reference_qaoi(name):
    return pytest.approx(json.loads((REFERENCE / f"{name}.json").read_text())["qaoi"], rel=1e-3)


@pytest.mark.slow
def test_every_figure_is_drawn_and_its_numbers_are_the_reference_answers(drawn):
    assert set(drawn) == {*map(str, range(4, 15)), "11-text", "discount"}
    for figure in drawn.values():
        red, _, blue, _ = matplotlib.image.imread(figure["png"]).T
        assert (abs(red - blue) > 0.3).mean() > 1e-4, f"{figure['png']} shows no curve"

    def mean(figure, **where):
        (value,) = numbers(drawn[figure], "qaoi", **where)
        return value

    def mean_of_tail(figure, **where):
        column = "value" if figure == "14" else "probability"
        return sum(numbers(drawn[figure], column, system="QAPA", quantity="QAoI ccdf", **where))

    assert mean("11", pass_period="1", system="QAPA") == reference_qaoi("geo-qapa")
    assert mean("11", pass_period="10", system="PQ") == reference_qaoi("leo-pq")
    assert mean("13", pass_period="10", system="QAPA") == reference_qaoi("leo-random-qapa")
    assert mean_of_tail("10", loss="0.2") == reference_qaoi("leo-qapa")
    assert mean_of_tail("14") == reference_qaoi("gilbert-qapa")
    assert numbers(drawn["discount"], "average_qaoi")[0] == reference_qaoi("geo-average")
    assert numbers(drawn["4"], "threshold", system="PQ", slot="50") == [126, 626, 1251, 2501]
    pq_sends = numbers(drawn["9"], "sends", system="PQ", tokens="1", slots_since_query="0")
    assert pq_sends[:10] == [0] * 8 + [1, 1]


def test_a_second_run_writes_the_same_bytes_and_keeps_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    runs = []
    for _ in range(2):
        result = run_qaoi("paper", "-o", tmp_path, "--figure", "6")
        runs.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert runs[0] == runs[1]
    assert set(runs[0]) == {"notes.txt", "fig06-trace.png", "fig06-trace.pdf", "fig06-trace.csv"}
    assert "Solving and drawing... 100%" in result.stderr


@pytest.mark.parametrize("name", ["fig14-gilbert.csv", "discount.pdf"])
def test_a_users_file_in_the_way_stops_the_run_before_anything_is_written(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = CliRunner().invoke(main, ["paper", "-o", str(tmp_path)])
    assert result.exit_code == 2
    assert name in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_unknown_figure_lists_the_known_ones(tmp_path):
    result = CliRunner().invoke(main, ["paper", "-o", str(tmp_path), "--figure", "3"])
    assert result.exit_code == 2
    assert "use one of 4, 5, 6" in result.stderr
