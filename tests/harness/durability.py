"""What a power cut may leave of files and folders that have unsynced changes.

The assumptions are those of the design, and no kinder:

- A sector is written whole, as it was at any one moment since the last sync, whatever its neighbours do.
- A file's size is any that it had since then, or lies between. Where it has grown and its data did not land,
  it holds zeros or garbage.
- Any subset of a folder's changes lasts. A rename within one folder is one change.
- Syncing a file does nothing for its name, and syncing a folder nothing for what is in it.
"""

SECTOR = 512


class Luck:
    """The choices of one power cut. The same seed makes the same choices."""

    def __init__(self, random):
        self.random = random
        # Even odds would hardly ever keep all of a long write but one sector, or none of it.
        self._odds = random.choice([0.0, 0.15, 0.5, 0.5, 0.85, 0.95, 1.0])
        self._garbage = random.random() < 0.5

    def lasts(self):
        return self.random.random() < self._odds

    def filler(self, size):
        return self.random.randbytes(size) if self._garbage else bytes(size)


class FileState:
    def __init__(self, path, durable=b""):
        self.path = path
        self.durable = durable
        self.failed_syncs = 0
        self.unsynced = []
        """Pairs of offset and data. Data of `None` sets the size."""

    def current(self):
        data = bytearray(self.durable)
        for offset, written in self.unsynced:
            _apply(data, offset, written)
        return bytes(data)

    def sync(self):
        self.durable, self.unsynced = self.current(), []

    def fail_sync(self, luck):
        """The kernel gives up on some pages and calls them clean, so no later sync writes them."""
        self.failed_syncs += 1
        size = len(self.current())
        landed = self.after_power_cut(luck)[:size]
        self.durable, self.unsynced = landed + luck.filler(size - len(landed)), []

    def after_power_cut(self, luck):
        if not self.unsynced:
            return self.durable
        data = bytearray(self.durable)
        sizes = [len(data)]
        landed = {}
        for offset, written in self.unsynced:
            start, end = _apply(data, offset, written)
            sizes.append(len(data))
            for at in range(start - start % SECTOR, min(end, len(data)), SECTOR):
                if luck.lasts():
                    landed[at] = data[at : at + SECTOR]
        size = sizes[-1]
        if not luck.lasts():
            between = luck.random.randint(min(sizes), max(sizes))
            size = luck.random.choice([size, luck.random.choice(sizes), between - between % SECTOR])
            size = max(size, min(sizes))
        result = bytearray(self.durable + luck.filler(max(sizes) - len(self.durable)))
        for at, sector in landed.items():
            result[at : at + len(sector)] = sector
        return bytes(result[:size])


def _apply(data, offset, written):
    """Returns the span that it changed."""
    start = min(offset, len(data))
    data += bytes(offset - start)
    if written is None:
        del data[offset:]
        return start, offset if offset > start else 0
    data[offset : offset + len(written)] = written
    return start, offset + len(written)


class FolderState:
    def __init__(self):
        self.current = {}
        self.durable = {}
        self.unsynced = []

    def change(self, entries):
        """`entries` maps names to their new states, or to `None` to remove them."""
        self.unsynced.append(entries)
        self.current = _with(self.current, entries)

    def sync(self):
        self.durable, self.unsynced = self.current, []

    def after_power_cut(self, luck, prefix=""):
        entries = self.durable
        for change in self.unsynced:
            if luck.lasts():
                entries = _with(entries, change)
        image = {}
        for name, state in sorted(entries.items()):
            if isinstance(state, FolderState):
                image[prefix + name] = None
                image.update(state.after_power_cut(luck, f"{prefix}{name}/"))
            else:
                image[prefix + name] = state.after_power_cut(luck)
        return image


def _with(entries, change):
    return {name: state for name, state in (entries | change).items() if state is not None}
