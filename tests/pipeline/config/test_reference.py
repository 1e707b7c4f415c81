from pipeline.config.messages import every_key
from pipeline.config.reference import reference
from pipeline.config.section import Section
from pipeline.robots.archer.config import ArcherConfig
from tests.pipeline.commands import ROOT


def test_the_manual_lists_the_schema():
    assert reference(ArcherConfig) + "\n" in (ROOT / "docs/configuration.md").read_text()


def test_every_key_is_described():
    keys = [
        (key, field)
        for key, field in every_key(ArcherConfig)
        if not isinstance(field.default, Section)
    ]
    assert [key for key, field in keys if not field.description] == []
