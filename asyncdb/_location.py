"""From a location to the backend for it. This is the one module that tells the kinds apart.

Any text is a valid folder name, so a location that was meant otherwise would quietly start an empty database,
perhaps in a folder that is named after a password. Hence:

- `~` is the home folder, and white space around a name is no part of it.
- What looks like a URL, a connection string or an unexpanded variable is refused, and is not quoted.
- No list of mistakes is complete, so a new folder with any other odd name is made with a warning.
- The first release took all of these literally. A database that lies under the literal name comes first.
"""

import logging
import os
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from asyncdb._errors import StorageError
from asyncdb._local import open_local
from asyncdb._store.backend import Backend, Options
from asyncdb._store.log.folder import FORMAT
from asyncdb._store.memory_disk import MemoryDisk
from asyncdb._store.real_disk import RealDisk
from asyncdb._store.threads import running_asyncio

logger = logging.getLogger("asyncdb")

Location = str | os.PathLike[str]
BackendFactory = Callable[[Options], Backend]
"""Blocks."""

MEMORY = ":memory:"
SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")
# SQLAlchemy's URLs name a driver after a plus.
POSTGRES_SCHEME = re.compile(r"(postgres(?:ql)?)(?:\+\w+)?://")
MANGLED_URL = re.compile(r"postgres(?:ql)?(?:\+\w+)?:/", re.IGNORECASE)
PASSWORD = re.compile(
    r"""(?P<url>(?:postgres[\w+]*:/*|\w:/+)[^:/@\s]*:).*(?=@\S)
    | (?P<user>\w:)[^/@\s]+(?=@\w)
    | (?P<keyword>(?:password|pwd)\s*=\s*)(?:'(?:\\.|[^'\\])*'|(?:\\.|[^&\s])*)""",
    re.IGNORECASE | re.VERBOSE,
)

KEYWORDS = (
    r"host|hostaddr|port|dbname|user|service|server|passfile|options|ssl\w+|gssencmode|channel_binding"
    r"|connect_timeout|client_encoding|application_name|target_session_attrs|keepalives\w*"
)
SERVICES = r"postgres(?:ql)?|pg|pgsql|mysql|mariadb|mssql|oracle|mongodb|rediss?|zeo|s3a?|gs|az|https?|memory"

KINDS = f'A location is the path of a folder, such as "shop.db", or "{MEMORY}", or a postgresql:// URL.'
MISTAKES = {
    r"^(?:file:|sqlite3?:)?:+memory\b": f'The location looks like a misspelt "{MEMORY}". Give that str.',
    r"^(?:jdbc:)?(?:file|sqlite[\w+]*):|/(?:file|sqlite[\w+]*):/": (
        f"The location is a file: or sqlite: URL. {KINDS}"
    ),
    rf"(?:^|[\s;])(?:{KEYWORDS})\s*=|(?:password|pwd)\s*=": (
        "The location looks like a connection string of keywords. Write it as a URL: "
        "postgresql://USER:PASSWORD@HOST:PORT/DBNAME."
    ),
    r"^[\w+.-]+:/|^(?://|[\w+;.-]+/+)?[^/]*:[^/]*@|\?\w+="
    r"|^(?:(?:localhost|[\d.]{7,}):\d+|[\w.@-]+:[56]43\d)(?:/|$)": (
        f"The location looks like part of a URL. {KINDS}"
    ),
    rf"^(?:{SERVICES}|file|sqlite3?)(?:\+\w+)?(?:;/|//)": (
        f"The location looks like a URL without its colon. {KINDS}"
    ),
    rf"^(?:jdbc:)?(?:{SERVICES})(?:\+\w+)?:": f"The location looks like a URL without its //. {KINDS}",
    r"^([\"']).*\1$|^[\u2018\u201c].*[\u2019\u201d]$": "The location has quotes around it. Leave them out.",
    r"^\$[a-z_]|/\$(?-i:[A-Z_]+)(?:/|$)|\$[{(]|(?:^|/)%[a-z_]\w*%|\{\{.*\}\}|^\{[a-z_]\w*\}/"
    r"|%\(\w+\)s": ("The location has a variable that nothing expanded. Give its value."),
    r"^\*{3,}(?:/|$)|^(?-i:Secret\w*|\w*Path)\(['\"]|^b(['\"]).*\1|^<[\w.]+ object\b": (
        "The location is how an object prints, and not its value. For a secret of pydantic, give "
        "`get_secret_value()`; for bytes, `decode()`."
    ),
    r"^(?-i:[A-Z][A-Z0-9_]+)=": "The location starts with the name of a variable. Give only its value.",
    r"^(?:export\s+\w+|data source|(?:database|db)(?:_\w+)?)\s*=": (
        "The location starts with the name of a setting. Give only its value."
    ),
    r"^~": "The location starts with ~, but names no known user's home folder. Give the whole path.",
    r"/~/": (
        "The location has ~ in its middle, where it is not the home folder. Start the location with ~/, and "
        "do not join it to another path or make it absolute first."
    ),
    r"[\x00-\x1f\x7f]|^\u200b|\u200b$": (
        "The location has a line break or another control character in it. Take that out."
    ),
}
ODD_NAME = re.compile(
    r"""^(?:None|null|undefined|True|False)(?:\.\w+)?$ | [^\w .,+@=:~'()&\x80-\U0010ffff-]
    | (?<!\d): | :(?!\d)  # but for one in a time of day
    | ^[-'\u02dc\uff5e] | ^\(' | [,']$ | ^(?i:path|url|dsn|file|location)=
    | [\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]  # invisible, and copied with a path""",
    re.VERBOSE,
)


def factory_for(location: Location) -> BackendFactory:
    """Call it in a task. It touches nothing, so a folder's name is judged only when it is opened."""
    check_form(location)
    if location == MEMORY:
        return partial(open_local, MemoryDisk())
    if url := postgres_url(location):
        if running_asyncio() is None:
            raise StorageError("PostgreSQL storage needs asyncio. Under trio, keep the database in a folder.")
        return partial(_open_postgres, url)
    folder = cache(lambda: _noting_oddness(Path(folder_of(location)).absolute()))
    return lambda options: open_local(RealDisk(folder()), options)


def check_form(location: Location) -> None:
    """Refuses what never named a database, whatever is on the disk."""
    if not isinstance(location, str | os.PathLike):
        raise TypeError(
            f'A location is a folder, "{MEMORY}" or a postgresql:// URL, not a {type(location).__name__}.'
        )
    if postgres_url(location):
        return
    path = os.fspath(location)
    if isinstance(location, str) and (scheme := SCHEME.match(location)):
        raise ValueError(f"A database URL starts with postgresql://, not {scheme[0]}. {KINDS}")
    if not path or "\0" in path:
        raise ValueError(f"The location is empty or has a NUL in it, so it names no folder. {KINDS}")
    if MANGLED_URL.search(path):
        raise ValueError(
            "The location looks like a damaged PostgreSQL URL. Give it as a str, not a Path, that starts "
            "with postgresql:// and has no quotes or spaces around it."
        )


def postgres_url(location: Location) -> str | None:
    """The URL as libpq would take it, if the location is one."""
    if isinstance(location, str) and (scheme := POSTGRES_SCHEME.match(location)):
        return f"{scheme[1]}://{location[scheme.end() :]}".rstrip("\r\n")
    return None


def folder_of(location: Location) -> str:
    """The folder that holds the database, or is to hold it. It blocks, and may raise `ValueError`."""
    literal = os.fspath(location)
    meant = os.path.expanduser(literal.strip().removeprefix("\ufeff"))
    mistake = _mistake_in(meant)
    if meant == literal and mistake is None:
        return literal
    # A database that has lost its format file still has a log, and can be salvaged.
    if any(os.path.exists(os.path.join(literal, name)) for name in (FORMAT, "log")):
        logger.warning(
            "The database is in %r, since an earlier asyncdb took its location literally. It is used as "
            "before. Stop its processes and move it to %s.",
            without_passwords(os.path.abspath(literal)),
            "a folder with a plain name" if mistake else repr(meant),
        )
        return literal
    if mistake is not None:
        raise ValueError(mistake)
    return meant


def _noting_oddness(folder: Path) -> Path:
    """A folder that is there already has been accepted by somebody."""
    for each in (folder, *folder.parents):
        if os.path.lexists(each):
            break
        if odd := ODD_NAME.search(each.name):
            logger.warning(
                "The location has %r in the name of a folder that does not exist yet. If that is left from a "
                "template, a comment or another system's path, this is not the database that you meant.",
                odd[0],
            )
            break
    return folder


def _mistake_in(path: str) -> str | None:
    if not path:
        return f"The location is blank, so it names no folder. {KINDS}"
    return next((text for form, text in MISTAKES.items() if re.search(form, path, re.IGNORECASE)), None)


def without_passwords(message: str) -> str:
    """For a message that may quote a URL or a connection string."""
    return PASSWORD.sub(lambda found: (found["url"] or found["user"] or found["keyword"]) + "***", message)


def _open_postgres(url: str, options: Options) -> Backend:
    try:
        from asyncdb._postgres import open_postgres
    except ModuleNotFoundError as error:
        if error.name != "asyncpg":
            raise
        raise StorageError(
            "PostgreSQL storage needs asyncpg. Install asyncdb-objects with its `postgres` extra."
        ) from None
    return open_postgres(url, options)
