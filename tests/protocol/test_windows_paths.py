from pathlib import Path

import pytest

import jaxeco as je


def read(folder, line):
    (folder / "model.toml").write_text(f'family = "occupancy"\n{line}\n', encoding="utf-8")
    return je.read_model(folder / "model.toml")


@pytest.mark.parametrize("name", ["toads.csv", "new.csv", "birds.csv", "Urodela.csv", "upland.csv", "sites.csv"])
@pytest.mark.parametrize(
    "line",
    [
        '[data]\nfile = "field\\{}"',
        '[data]\nfile = "field\\\\{}"',
        "[data]\nfile = 'field\\{}'",
        'data = "field\\{}"  # From the office',
        'data = {{ file = "field\\{}" }}',
    ],
)
def test_a_path_with_backslashes_names_the_file_that_was_meant(line, name, tmp_path):
    assert Path(read(tmp_path, line.format(name)).data["file"]) == tmp_path / "field" / name


def test_a_letter_given_by_its_number_is_still_that_letter(tmp_path):
    assert Path(read(tmp_path, 'data = "m\\u00f6we.csv"').data["file"]).name == "möwe.csv"


def test_a_backslash_elsewhere_is_explained(tmp_path):
    with pytest.raises(je.InputError, match=r"backslash.*single quotes"):
        read(tmp_path, '[data]\ncolumns = { site = "grid\\square" }')
