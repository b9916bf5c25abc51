"""Valid TOML means what `tomllib` says, also beside a line that needs mending."""

import random
import tomllib

import pytest

from qjax.errors import InputError
from qjax.studies.study import read_study
from qjax.syntax.toml_text import parse_toml, read_toml

SCALARS = [
    *["2_000.0", "1_500.5", "1_000", "1e1_0", "-0.5", "+3", "0x1F", "0b1_1", "inf", "true", "6.626e-34", "0.1_5"],
    *["1979-05-27T07:32:00.5Z", "07:32:00.25", "2026-03-02", '"a # b"', "'.5 [1 2]'", '"“x”, 1,5"', '"data\\new.csv"'],
    *['"a\\\\b.csv"', '"""\nx = .5\n"""', "'''\n[1 2; 3 4]\n'''", '"\xa0λ"', '""'],
]
KEYS = ["k{}", '"λ {}"', "k{}.5", "{}.25", "a-{}", "'k.{}'"]


def value(rng, depth=0):
    kind = rng.random() if depth < 2 else 1
    if kind < 0.25:
        separator = rng.choice([",", ", ", " ,\n  ", ", # .5 “\n"])
        return "[" + separator.join(value(rng, depth + 1) for _ in range(rng.randrange(4))) + "]"
    if kind < 0.4:
        return "{" + ",".join(f"{number}={value(rng, depth + 1)}" for number in range(rng.randrange(3))) + "}"
    return rng.choice(SCALARS)


def test_valid_toml_is_never_rewritten():
    rng = random.Random(0)
    for _ in range(1000):
        lines = [f"{rng.choice(KEYS).format(number)} = {value(rng)}" for number in range(4)]
        text = "\n".join([*lines[:3], rng.choice(["[t]", "[1.5]", "[ 1 . 2 ]", "[[rows]]", "# 0,5"]), lines[3]])
        expected = tomllib.loads(text)
        assert parse_toml(text) == expected
        assert parse_toml(f"typed = 0,5\n{text}") == {"typed": 0.5, **expected}


@pytest.mark.parametrize("scalar", SCALARS)
def test_valid_values_keep_their_meaning_in_a_line_that_is_mended(scalar):
    assert parse_toml(f"x = [.5, {scalar}]") == tomllib.loads(f"x = [0.5, {scalar}]")


def test_the_strings_of_a_valid_file_are_not_tidied(tmp_path):
    text = 'a = "cafe\u0301\u200b"\r\nb = """\r\n```\r\n"""\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode("utf-8-sig"))
    assert read_toml(tmp_path / "a.toml") == tomllib.loads(text)


def test_uneven_commas_are_read_as_toml_or_refused():
    with pytest.warns(UserWarning, match="line 2: 1,2 could be .* read as two numbers"):
        assert parse_toml("\nc = [1,2, 3]") == {"c": [1, 2, 3]}
    with pytest.raises(InputError, match="1,5 could be a decimal"):
        parse_toml("lam = [1,5, 2,5]")


@pytest.mark.parametrize("name", ["new.csv", "points.csv"])
def test_a_windows_path_is_found_whether_or_not_it_is_valid_toml(tmp_path, name):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / name).write_text("lam\n1\n2\n")
    (tmp_path / "a.toml").write_text(f'model = "mmc"\npoints = "data\\{name}"\n[params]\nmu = 2_000.0\nc = 1')
    study = read_study(tmp_path / "a.toml")
    assert (study.design.size, study.params["mu"]) == (2, 2000)
