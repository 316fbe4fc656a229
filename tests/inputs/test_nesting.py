"""TOML nested past the limit is refused before anything recurses into it."""

import tomllib
from pathlib import Path

import pytest

import qaoi
from qaoi_offline.site.scenario import parse_value

ORBIT = Path(__file__).parent / "files" / "orbit.toml"


@pytest.mark.parametrize(
    "line",
    [
        "a" + ".a" * 30_000 + " = 1",
        "[a" + ' . "a.#"' * 30_000 + "]",
        "a = {b" + ".'b'" * 2000 + " = 1}",
    ],
    ids=["key", "table", "inline"],
)
def test_a_long_key_is_refused_without_being_parsed(tmp_path, monkeypatch, line):
    monkeypatch.delattr(tomllib, "loads")
    (tmp_path / "deep.toml").write_text(f'b = """\n"""\n{line}')
    with pytest.raises(qaoi.InputError, match=r"line 3: .*limit of 16"):
        qaoi.load(tmp_path / "deep.toml")


@pytest.mark.parametrize("depth", [20, 5000])
def test_brackets_and_set_keys_have_the_same_limit(depth):
    with pytest.raises(qaoi.InputError, match="limit of 16"):
        parse_value("[" * depth + "]" * depth)
    with pytest.raises(qaoi.InputError, match="limit of 16"):
        qaoi.load(ORBIT, {"channel.loss" + ".a" * depth: 1})


def test_dots_in_text_comments_and_numbers_are_no_nesting(tmp_path):
    dots, pairs = "a." * 40, [[azimuth + 0.5, 10.5] for azimuth in range(40)]
    keys = f'[channel]\n# {dots}\nexclude = ["\\"{dots}", \'{dots}\']\nhorizon_mask = {pairs}\n'
    (tmp_path / "dots.toml").write_text(ORBIT.read_text().replace("[channel]\n", keys))
    assert len(qaoi.load(tmp_path / "dots.toml").settings.channel.horizon_mask) == 40


@pytest.mark.parametrize("number", ["9" * 400, "0x" + "f" * 20_000], ids=["decimal", "hex"])
def test_a_number_that_no_float_holds_is_refused(tmp_path, number):
    (tmp_path / "big.toml").write_text(ORBIT.read_text().replace('"8/day"', number))
    with pytest.raises(qaoi.InputError, match="limit of 200 characters"):
        qaoi.load(tmp_path / "big.toml")
