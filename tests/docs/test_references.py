import pytest

import zdp
from docs.make_reference import DOCS, PAGES, meaning, prose
from pipeline.config import load_config
from pipeline.config.loading import preset_names
from pipeline.config.messages import every_key
from pipeline.config.tables import Section


@pytest.mark.parametrize("file", PAGES)
def test_a_generated_page_matches_the_code(file):
    assert (DOCS / file).read_text() == PAGES[file](), "run: python -m docs.make_reference"


def test_every_public_name_has_a_heading():
    page = (DOCS / "api.md").read_text()
    names = [name for name in zdp.__all__ if not name.startswith("_")]
    assert [name for name in names if f"### zdp.{name}\n" not in page] == []


@pytest.mark.parametrize("preset", preset_names())
def test_every_key_is_described(preset):
    config = load_config(preset)
    keys = [key for key, field in every_key(type(config)) if not isinstance(field.default, Section)]
    assert [key for key in keys if not meaning(config, key)] == []


def test_a_keys_meaning_is_its_docstring_and_none_may_be_missing():
    config = load_config("rabbit")
    assert meaning(config, "gates.samples") == "The number of held-out states."
    with pytest.raises(LookupError, match="train"):
        meaning(config, "train")


def test_a_docstrings_sections_become_lists():
    docstring = (
        "Hop.\n\nArgs:\n    a: One: two,\n        three.\n    b: Four.\n\nReturns:\n    Five."
    )
    expected = "Hop.\n\n**Args:**\n\n- `a`: One: two, three.\n- `b`: Four.\n\n**Returns:** Five."
    assert prose(docstring) == expected
