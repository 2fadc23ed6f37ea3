"""The databases that stand for a format: making them, once, and putting them where a test can open them."""

import asyncio
import gzip
import subprocess
import tarfile
from tempfile import TemporaryDirectory

import asyncdb
from tests.harness.postgres import running_server

FOLDER, DUMP = "folder.tar.gz", "postgres.sql.gz"


def make(here, fill, **options):
    """Saves what `fill` stores into `here`, whose name is also the schema's. It replaces nothing."""

    async def store(folder, url):
        async with asyncdb.open(folder, **options) as db:
            await fill(db)
            assert await db.verify() == []
            await db.backup(url)

    with TemporaryDirectory() as scratch, running_server() as server:
        url = server.url(here.name)
        asyncio.run(store(scratch, url))
        with tarfile.open(here / FOLDER, "x:gz") as archive:
            archive.add(scratch, "shop", filter=_anonymous)
        command = [server.binaries / "pg_dump", "--no-owner", "-n", here.name, url.partition("?")[0]]
        (here / DUMP).write_bytes(gzip.compress(subprocess.check_output(command)))


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def folder_from(here, parent):
    with tarfile.open(here / FOLDER) as archive:
        archive.extractall(parent, filter="data")
    return parent / "shop"


def schema_from(here, server):
    """Returns its URL."""
    url = server.url(here.name)
    psql = [server.binaries / "psql", "-q", "-v", "ON_ERROR_STOP=1", url.partition("?")[0]]
    dump = gzip.decompress((here / DUMP).read_bytes())
    subprocess.run(psql, input=dump, check=True, stdout=subprocess.DEVNULL)
    return url
