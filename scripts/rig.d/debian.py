"""Debian's packages for any architecture, unpacked and never installed.

They come from the machine's own apt sources, through private lists, so that the host gains no
foreign architecture. Names that carry a version are looked up, because they move.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from host import RigError, run


def native_architecture() -> str:
    return run("dpkg", "--print-architecture").strip()


class Archive:
    def __init__(self, directory: Path, architecture: str) -> None:
        self.directory = directory
        (directory / "lists" / "partial").mkdir(parents=True)
        (directory / "status").touch()
        self.options = [
            f"-oDir::State::lists={directory}/lists",
            f"-oDir::State::status={directory}/status",
            f"-oDir::Cache={directory}",
            f"-oAPT::Architecture={architecture}",
            f"-oAPT::Architectures={architecture}",
        ]
        run("apt-get", *self.options, "update")

    def dependency(self, package: str, pattern: str) -> str:
        """The package that `package` depends on whose name fits the pattern."""
        listing = run("apt-cache", *self.options, "depends", package)
        found = re.search(rf"Depends: ({pattern})$", listing, re.MULTILINE)
        if not found:
            raise RigError(f"{package} depends on nothing like {pattern}:\n{listing}")
        return found[1]

    def unpack(self, packages: list[str], root: Path) -> None:
        run("apt-get", *self.options, "download", *packages, directory=self.directory)
        for file in self.directory.glob("*.deb"):
            run("dpkg", "--extract", file, root)
            file.unlink()


@contextmanager
def archive(architecture: str) -> Iterator[Archive]:
    """Fresh lists each time: old ones name files that the mirror has dropped."""
    with tempfile.TemporaryDirectory(prefix="plantwd-apt-") as directory:
        yield Archive(Path(directory), architecture)
