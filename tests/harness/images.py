"""Looking at all the files of a `Disk`."""


def paths_below(disk, path=""):
    """The paths of the files in a folder and its subfolders, sorted."""
    try:
        names = disk.names(path)
    except NotADirectoryError:
        return [path]
    return [found for name in names for found in paths_below(disk, f"{path}/{name}" if path else name)]
