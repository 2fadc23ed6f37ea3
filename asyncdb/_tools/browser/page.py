"""What every page is made of: HTML, the request, the links that lead on from it, the frame, and values.

In the HTML every `str` is text. Only `element` makes markup.
"""

import html
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeAlias
from urllib.parse import urlencode

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from asyncdb._model import ROOT_OID
from asyncdb._tools.viewing import display
from asyncdb._tools.viewing.display import Line, Piece, printable, time_text
from asyncdb._txn.core import Core

VOID_ELEMENTS = frozenset({"input", "link", "meta"})
PAGE_SIZE = 50
SECTIONS = {"Objects": f"/objects/{ROOT_OID}", "Commits": "/commits", "Files": "/files", "Space": "/space"}

LONGEST_CELL = 160
LONGEST_OPEN_FIELD = 2000
LONGEST_OPEN_VALUE = 20_000
# What a page may hold in folded parts, and of one text.
PAGE_ROOM = 100_000
PARTS_A_PAGE = 200


@dataclass(frozen=True)
class Markup:
    source: str


Content: TypeAlias = "Markup | str | Iterable[Content] | None"

NEW_LINE = Markup("\n")


def element(tag: str, /, *children: Content, **attributes: object) -> Markup:
    """`class_` and `aria_label` stand for `class` and `aria-label`. An attribute of `None` is left out."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for name, value in attributes.items()
        if value is not None
    )
    if tag in VOID_ELEMENTS:
        return Markup(f"<{tag}{written}>")
    return Markup(f"<{tag}{written}>{_source(children)}</{tag}>")


def table(headings: Iterable[str], rows: Iterable[Iterable[Content]], kind: str) -> Markup:
    head = element("thead", element("tr", [element("th", heading) for heading in headings]))
    body = element("tbody", [element("tr", [element("td", cell) for cell in row]) for row in rows])
    return element("table", head, body, class_=kind)


def note(*content: Content) -> Markup:
    return element("p", content, class_="note")


def notice(*content: Content) -> Markup:
    return element("p", content, class_="notice", role="status")


def section(title: str, *content: Content) -> Markup:
    return element("section", element("h2", title), content)


def _source(content: Content) -> str:
    if isinstance(content, Markup):
        return content.source
    if isinstance(content, str):
        return _escaped(content)
    return "".join(map(_source, content or ()))


def _escaped(text: str) -> str:
    return html.escape(printable(text))


class Visit:
    def __init__(self, core: Core, request: Request) -> None:
        self.core = core
        self._request = request
        self.at: int | None = None
        """The tid that the user browses at. Links carry it on."""
        self.status = 200

    def text(self, name: str) -> str:
        """A part of the path, or else of the query."""
        return str(self._request.path_params.get(name, self._request.query_params.get(name, "")))

    def number(self, name: str) -> int | None:
        text = self.text(name)
        if text and not re.fullmatch("[0-9]{1,17}", text):
            raise HTTPException(400, f"`{name}` is not a tid or an oid.")
        return int(text) if text else None

    def position(self, name: str) -> bytes | None:
        try:
            return bytes.fromhex(self.text(name)) or None
        except ValueError:
            raise HTTPException(400, f"`{name}` is not a key's position.") from None

    def url(self, path: str, /, **parameters: object) -> str:
        given = {name: value for name, value in {"at": self.at, **parameters}.items() if value is not None}
        return f"{path}?{urlencode(given)}" if given else path

    def link(self, label: Content, path: str, /, **parameters: object) -> Markup:
        return element("a", label, href=self.url(path, **parameters))

    def form(self, path: str, name: str, prompt: str, button: str, typed: str = "", /, **kept: str) -> Markup:
        box = element(
            "input", name=name, value=typed or None, placeholder=prompt, aria_label=prompt, required=""
        )
        return element("form", box, self.hidden(**kept), element("button", button), action=path)

    def hidden(self, **kept: str) -> Content:
        """The fields that a form carries on, as a link does."""
        given = {"at": self.at, **kept}.items()
        return [
            element("input", type="hidden", name=name, value=value)
            for name, value in given
            if value is not None
        ]

    def pieces(self, pieces: Iterable[Piece], holder: int, position: bytes | None = None) -> Content:
        """A blob is fetched by way of the object or the entry that holds it."""
        shown: list[Content] = []
        for text, kind, target in pieces:
            if kind == "reference":
                shown.append(self.link(text.strip("<>"), f"/objects/{target}"))
            elif kind == "file":
                shown.append(self.link(text, "/files", path=target))
            elif kind == "blob":
                shown.append(
                    self.link(text, f"/objects/{holder}/blobs/{target}", key=position and position.hex())
                )
            else:
                shown.append(text if kind == "mark" else element("span", text, class_=kind))
        return shown

    def page(self, title: str, *content: Content, current: str = "") -> Response:
        head = element(
            "head",
            element("meta", charset="utf-8"),
            element("meta", name="viewport", content="width=device-width, initial-scale=1"),
            element("title", f"{title} · asyncdb"),
            element("link", rel="stylesheet", href="/style.css"),
        )
        links = [
            element("a", name, href=self.url(path), aria_current="page" if name == current else None)
            for name, path in SECTIONS.items()
        ]
        header = element(
            "header",
            element("strong", "asyncdb"),
            element("span", self.core.backend.location, class_="location"),
            element("nav", links),
            self.form("/find", "path", "An oid, or a path: orders/1", "Go"),
        )
        body = element("body", header, self._past(), element("main", element("h1", title), content))
        return HTMLResponse("<!doctype html>" + element("html", head, body, lang="en").source, self.status)

    def _past(self) -> Markup | None:
        if self.at is None:
            return None
        present = self.link(
            "Back to the present", self._request.url.path, **{**self._request.query_params, "at": None}
        )
        return element("aside", f"As it was at {time_text(self.at)}. ", present)


def pager(*links: Content) -> Markup:
    return element("nav", links, class_="pager")


# A value on a page. A large part is folded and has a page of its own, so that it hides no other.


class Holder(NamedTuple):
    """Where a value is stored."""

    oid: int
    position: bytes | None = None
    """Of its entry, in a container."""
    steps: tuple[int, ...] = ()
    """From there, the number of each part on the way."""

    def url(self, visit: Visit, **parameters: object) -> str:
        key, steps = self.position and self.position.hex(), ".".join(map(str, self.steps)) or None
        return visit.url(f"/objects/{self.oid}/value", key=key, steps=steps, **parameters)

    def link(self, visit: Visit, label: Content, **parameters: object) -> Content:
        return element("a", label, href=self.url(visit, **parameters))


def part_at(value: object, steps: Sequence[int]) -> tuple[Line, object]:
    """The path to it, and its value."""
    path: Line = ()
    for number in steps:
        part = next(islice(display.parts_of(value), number, None), None)
        if part is None:
            raise HTTPException(404, "That value has no such part.")
        path, value = (*path, *part.step), part.value
    return path, value


def block(visit: Visit, value: object, holder: Holder, *, is_state: bool = False) -> Content:
    is_fields = is_state and display.is_fields(value)
    if not is_fields and (whole := _fitting(display.lines(value), LONGEST_OPEN_VALUE)) is not None:
        return _pre(visit, whole, holder)
    skip = visit.number("skip") or 0
    if next(display.parts_of(value), None) is None:
        return note("It has no fields.") if is_fields else _long_text(visit, value, holder, skip)
    parts = list(islice(display.parts_of(value), skip, skip + PARTS_A_PAGE + 1))
    shown, room = list["Content"](), PAGE_ROOM
    for number, part in enumerate(parts[:PARTS_A_PAGE], skip):
        name = (Piece(str(part.key), "name"),) if is_fields else part.step
        label = (*display.cut(name, LONGEST_CELL), Piece(" = "))
        if (lines := _fitting(display.lines(part.value, label), LONGEST_OPEN_FIELD)) is not None:
            shown.append(_pre(visit, lines, holder))
            continue
        inside = _fitting(display.lines(part.value), min(room, LONGEST_OPEN_VALUE))
        room -= sum(len(display.text_of(line)) for line in inside or ())
        summary = visit.pieces(
            (*label, *display.cut(display.one_line(part.value), LONGEST_CELL)), *holder[:2]
        )
        own_page = holder._replace(steps=(*holder.steps, number)).link(visit, "Open it on its own page")
        contents = _pre(visit, inside, holder) if inside else note("It is too long to show here.")
        shown.append(element("details", element("summary", summary), contents, note(own_page)))
    return element("div", shown, class_="fields"), _pager(visit, holder, skip, PARTS_A_PAGE, len(parts))


def cell(visit: Visit, value: object, holder: Holder) -> Content:
    """On one line. If that cuts it short, a link leads to all of it."""
    line = display.cut(display.one_line(value), LONGEST_CELL)
    more = [" ", holder.link(visit, "all")] if len(display.text_of(line)) > LONGEST_CELL else None
    return visit.pieces(line, *holder[:2]), more


def _long_text(visit: Visit, value: object, holder: Holder, skip: int) -> Content:
    whole = display.text_of(display.one_line(value))
    shown = whole[skip : skip + PAGE_ROOM]
    facts = note(f"Characters {skip + 1:,} to {skip + len(shown):,} of {len(whole):,}.")
    return facts, _pager(visit, holder, skip, PAGE_ROOM, len(whole) - skip), element("pre", shown)


def _pager(visit: Visit, holder: Holder, skip: int, size: int, left: int) -> Content:
    previous = holder.link(visit, "Previous", skip=max(0, skip - size)) if skip else None
    following = holder.link(visit, "Next", skip=skip + size) if left > size else None
    return pager(previous, following) if previous or following else None


def _fitting(lines: Iterable[Line], room: int) -> list[Line] | None:
    kept = []
    for line in lines:
        if (room := room - len(display.text_of(line)) - 1) < 0:
            return None
        kept.append(line)
    return kept


def _pre(visit: Visit, lines: Iterable[Line], holder: Holder) -> Content:
    return element("pre", [(visit.pieces(line, *holder[:2]), NEW_LINE) for line in lines])
