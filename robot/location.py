"""Telling a folder from a URL, the same way for the publisher and for the robot."""

from __future__ import annotations

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from robot.errors import BadInputError


def scheme_of(location: str) -> str:
    """The scheme in lower case, such as "s3". A plain path has none."""
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", location)
    return match.group(1).lower() if match else ""


def local_folder(location: str) -> Path | None:
    """The absolute folder that a path or a file:// URL names, or None for any other URL."""
    if not location.strip():
        raise BadInputError("the location is empty: give a folder or a URL")
    if re.match(r"(?i)(s3|gs|https?):/[^/]", location):
        raise BadInputError(f"{location} looks like a URL that lacks a slash after the colon")
    scheme = scheme_of(location)
    if scheme == "file":
        url = urlsplit(location)
        if url.netloc not in ("", "localhost"):
            raise BadInputError(f"{location} names a host; a folder's URL begins with file:///")
        return Path(unquote(url.path))
    return None if scheme else Path(os.path.expanduser(location)).absolute()
