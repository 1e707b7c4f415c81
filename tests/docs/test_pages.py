"""What the manual points at exists: links, anchors, files, Python names, flags and config keys."""

import ast
import pkgutil
import re
import shlex
from importlib.util import find_spec

import pytest
from markdown_it import MarkdownIt

import zdp
from docs.make_reference import DOCS, commands
from pipeline.config import load_config
from pipeline.config.messages import every_key

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
# Not `cluster`, whose dotted names are config keys.
PACKAGES = "pipeline|robot|zdp|zdp_core"
CLASSES = "|".join(name for name in zdp.__all__ if name[0].isupper())
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def spans(page):
    return [span for block in blocks(page) for span in block.children or ()]


def code(page):
    """Inline code, and the lines of shell blocks."""
    shell = [block.content for block in blocks(page) if block.info == "sh"]
    inline = [span.content for span in spans(page) if span.type == "code_inline"]
    return inline + "".join(shell).replace("\\\n", "").splitlines()


def links(page):
    targets = (span.attrs.get("href") or span.attrs.get("src") for span in spans(page))
    return [target for target in targets if target and "://" not in target]


def python_names(page):
    """The dotted names in inline code, and all that the Python examples import."""
    inline = "\n".join(code(page))
    names = re.findall(rf"^(?:{PACKAGES})(?:\.\w+)+", inline, re.M)
    names += [f"zdp.{name}" for name in re.findall(rf"^(?:{CLASSES})\.\w+", inline, re.M)]
    examples = "".join(block.content for block in blocks(page) if block.info == "python")
    for node in ast.walk(ast.parse(examples)):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{each.name}" for each in node.names]
    return {*names, *re.findall(r"\bzdp\.\w+", examples)}


def anchors(page):
    """As GitHub makes them from headings."""
    tokens = blocks(page)
    titles = [tokens[i + 1].content for i, each in enumerate(tokens) if each.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_links_and_anchors_resolve(page):
    for link in links(page):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert set(PAGES[1:]) - linked == set()


@each_page
def test_named_files_exist(page):
    folders = "benchmarks|cluster|docs|examples|pipeline|robot|tests|zdp|zdp_core"
    paths = re.findall(rf"(?<!\S)(?:{folders})/[\w/.*-]*(?!\S)", "\n".join(code(page)))
    assert [path for path in paths if not any(ROOT.glob(path))] == []


@each_page
def test_named_python_objects_and_modules_exist(page):
    for name in python_names(page):
        assert pkgutil.resolve_name(name) is not None, name
    modules = re.findall(r"python -m ([\w.]+)", "\n".join(code(page)))
    assert [name for name in modules if name != "pip" and not find_spec(name)] == []


@each_page
def test_named_commands_and_flags_exist(page):
    known = dict(commands())
    for line in code(page):
        if line.startswith("zdp "):
            name, *words = shlex.split(line, comments=True)
            while words and words[0][0].isalpha() and hasattr(known[name], "commands"):
                name += f" {words.pop(0)}"
            flags = {flag for p in known[name].params for flag in (*p.opts, *p.secondary_opts)}
            assert {word for word in words if word.startswith("--")} <= flags, line


@each_page
def test_named_config_keys_exist(page):
    configs = map(load_config, ("archer", "rabbit", "humanoid"))
    keys = {key for config in configs for key, _ in every_key(type(config))}
    tables = "|".join({key.partition(".")[0] for key in keys if "." in key})
    named = re.findall(rf"(?:^|--set '?)((?:{tables})\.[\w.]+)", "\n".join(code(page)), re.M)
    assert {key for key in named if not key.endswith((".json", ".onnx"))} - keys == set()
