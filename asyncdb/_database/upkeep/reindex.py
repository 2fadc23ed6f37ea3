"""Rebuilding all that is derived from the log and the blocks."""

from asyncdb._database.core import Core
from asyncdb._database.upkeep.job import upkeep_turn
from asyncdb._database.upkeep.writing import require_writable
from asyncdb._model import Progress


async def reindex(core: Core, progress: Progress | None = None) -> None:
    require_writable(core, "reindexed")
    async with upkeep_turn(core, progress) as job:
        await job.run(core.backend.reindex, job.report)
        if core.attributes is not None:
            await job.run(core.attributes.rebuild, job.report)
