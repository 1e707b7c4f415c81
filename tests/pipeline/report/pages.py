"""Reading a report back, as a browser would."""

import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

from PIL import Image

HOSTILE = '<img src=x onerror=alert(1)> & "$_$" \'é跳'


class Page(HTMLParser):
    """`figures` holds the texts of each figure by its name. Fails on anything not in the file."""

    def __init__(self, html):
        super().__init__()
        self.text, self.figures, self.frames, self.sections = "", {}, {}, []
        self.feed(html.decode())

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        assert tag not in ("script", "link", "iframe")
        assert attrs.get("href", "#").startswith("#")
        if tag == "section":
            self.sections.append(attrs["id"])
        if "src" in attrs:
            kind, data = attrs["src"].split(",")
            if kind == "data:image/gif;base64":
                self.frames[attrs["alt"]] = Image.open(io.BytesIO(base64.b64decode(data))).n_frames
                return
            assert kind == "data:image/svg+xml;base64"
            svg = ElementTree.fromstring(base64.b64decode(data))
            self.figures[attrs["alt"]] = [node.text for node in svg.findall(".//{*}text")]

    def handle_data(self, data):
        self.text += f"{data} "
