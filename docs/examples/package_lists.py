"""Where the catalogue's packages come from: a JSON Lines file, or this Python. No database code is here."""

import codecs
import gzip
import importlib.metadata
import io
import json
import re
import zlib
from pathlib import Path
from typing import NamedTuple

FIELDS = {"name": str, "version": str, "section": str, "size_kib": int, "summary": str, "depends": list}
LONGEST_NAME = 200
# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class BadList(Exception):
    """The file is no list of packages."""


class Entry(NamedTuple):
    name: str
    version: str
    section: str
    size_kib: int
    summary: str
    depends: list[str]
    description: str = ""
    media_type: str = "text/plain"


def read_file(path: Path) -> list[Entry]:
    """One JSON object a line, with the keys of `FIELDS`. It may be gzipped."""
    entries: dict[str, Entry] = {}
    for number, line in enumerate(io.StringIO(_text_of(path), newline=None), start=1):
        if not line.strip():
            continue
        try:
            entry = _parse(line)
            if entries.setdefault(entry.name, entry) is not entry:
                raise ValueError(f"{entry.name} is listed twice")
        except (ValueError, RecursionError) as error:
            raise BadList(f"{path}, line {number}: {error}. Nothing was loaded.") from None
    if not entries:
        raise BadList(f"{path} lists no packages.")
    return list(entries.values())


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        return data.decode(
            next((ENCODINGS[mark] for mark in ENCODINGS if data.startswith(mark)), "utf-8-sig")
        )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise BadList(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise BadList(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        number = error.object.count(b"\n", 0, error.start) + 1
        raise BadList(f"{path}, line {number}: this is not {error.encoding}. Save it as UTF-8.") from None


def _parse(line: str) -> Entry:
    try:
        fields = json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(f"expected one JSON object a line ({error.msg}: column {error.colno})") from None
    if not isinstance(fields, dict):
        raise ValueError("expected one JSON object a line")
    for key, kind in FIELDS.items():
        if key not in fields:
            raise ValueError(f'"{key}" is missing')
        if type(fields[key]) is not kind:
            raise ValueError(f'"{key}" must be of type {kind.__name__}, not {fields[key]!r:.40}')
    entry = Entry(*(fields[key] for key in FIELDS))
    for name in (entry.name, entry.section, *entry.depends):
        if not (isinstance(name, str) and 0 < len(name) <= LONGEST_NAME and name.isprintable()):
            raise ValueError(f"{name!r:.40} is no name of 1 to {LONGEST_NAME} printable characters")
    if not 0 <= entry.size_kib < 2**63:
        raise ValueError(f'"size_kib" cannot be {entry.size_kib!r:.40}')
    return entry


def read_installed() -> list[Entry]:
    """The distributions that this Python can import. Requirements of extras are left out."""
    entries: dict[str, Entry] = {}
    for distribution in importlib.metadata.distributions():
        metadata = distribution.metadata
        about = metadata.json if metadata else {}
        name = _project(str(about.get("name", "")))
        if not name or name in entries:
            continue
        topics = [
            each.split(" :: ")[1] for each in about.get("classifier", []) if each.startswith("Topic :: ")
        ]
        required = [each for each in distribution.requires or [] if not re.search(r";.*\bextra\b", each)]
        entries[name] = Entry(
            name=name,
            version=str(about.get("version", "")),
            section=re.sub(r"\W+", "-", topics[0].lower()) if topics else "other",
            size_kib=-(-sum(file.size or 0 for file in distribution.files or []) // 1024),
            summary=str(about.get("summary", "")),
            depends=[_project(each) for each in required],
            description=str(about.get("description", "")),
            media_type=str(about.get("description_content_type", "text/plain")),
        )
    # Markers are not evaluated: a requirement for another platform counts only if it is installed.
    return [
        entry._replace(depends=[name for name in entry.depends if name in entries])
        for _, entry in sorted(entries.items())
    ]


def _project(requirement: str) -> str:
    """`Typing_Extensions>=4` gives `typing-extensions`."""
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement.strip())[0]).lower()
