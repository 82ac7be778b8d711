"""The public data behind the README's figures and the tutorial. `make data` fetches and converts them."""

from pathlib import PosixPath

DOWNLOADS = "downloads"  # only a folder that was fetched has it


def shared_folder(path, lacking):
    """TILEWATCH_SHARED. A fetched one has only some sets, and calls `lacking` for any other."""

    class Fetched(PosixPath):
        def __truediv__(self, name):
            if not (joined := super().__truediv__(name)).exists():
                lacking(f"`make data` does not fetch {joined.relative_to(folder)}")
            return joined

        def __reduce__(self):
            return PosixPath, (str(self),)

    folder = PosixPath(path).absolute()
    return Fetched(folder) if (folder / DOWNLOADS).is_dir() else folder
