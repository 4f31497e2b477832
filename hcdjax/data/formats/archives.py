"""Lists the files in folders and in zip and tar archives, however nested. Nothing is unpacked."""

import io
import os
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from hcdjax.data.formats import network, remote
from hcdjax.errors import InputError, printable

MAX_MEMBERS = 10_000
MAX_UNPACKED_BYTES = 32 * 2**30
MAX_DEPTH = 4
MAX_READ_BYTES = 2**27  # Of metadata and vectors, which are read whole.
ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


@dataclass(frozen=True)
class Member:
    """A file on disk, in an archive or on a server.

    Attributes:
        path: As a user would write it, through the archives that hold it.
        address: As GDAL takes it.
        file: What holds it on disk.
    """

    path: str
    address: str
    file: Path
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    size: int = 0  # Unpacked, for one in an archive.

    @classmethod
    def of(cls, path: Path) -> "Member":
        return cls(path.as_posix(), str(path.absolute()), path.absolute(), lambda: path.open("rb"))

    @classmethod
    def at(cls, address: str) -> "Member":
        """A file on a server. Only its `address` has the login and the query."""
        return cls(
            network.public(address), f"/vsicurl/{address}", Path(), lambda: io.BytesIO(remote.fetch_json(address))
        )

    @property
    def is_remote(self) -> bool:
        return self.address.startswith("/vsicurl/")

    @property
    def name(self) -> str:
        return printable(self.path)

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.path)[1].lower()

    def read(self) -> bytes:
        with self.open() as file:
            content = file.read(MAX_READ_BYTES + 1)
        if len(content) > MAX_READ_BYTES:
            raise InputError(f"{self.name} is read whole, and is over the limit of {MAX_READ_BYTES:,} bytes.")
        return content


def is_container(path: Path) -> bool:
    return os.path.isdir(path) or path.name.lower().endswith(ARCHIVES)


def members(path: Path) -> list[Member]:
    """Every file in a folder or an archive, and in the archives within. Hidden files and links in archives are none."""
    waiting = [(_walk(path) if os.path.isdir(path) else iter([Member.of(path)]), 0)]
    found, count, size = [], 0, 0
    while waiting:
        listing, depth = waiting.pop(0)
        for member in listing:
            count, size = count + 1, size + member.size
            if count > MAX_MEMBERS or size > MAX_UNPACKED_BYTES or depth > MAX_DEPTH:
                raise InputError(
                    f"{printable(path)} is over the limit of {MAX_MEMBERS:,} files, {MAX_UNPACKED_BYTES // 2**30} GiB "
                    f"unpacked, or archives nested {MAX_DEPTH} deep. Name one product, or unpack the images."
                )
            if member.path.lower().endswith(ARCHIVES):
                waiting.append((_unpacked(member), depth + 1))
            elif member.address:
                found.append(member)
    return found


def _walk(folder: Path) -> Iterator[Member]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(filter(_is_visible, folders))
        paths = (Path(parent, file) for file in sorted(filter(_is_visible, files)))
        yield from (Member.of(path) for path in paths if path.is_file())


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name != "__MACOSX"


def _unpacked(archive: Member) -> Iterator[Member]:
    """What is not to be read has no path and no address, but counts towards the limits."""
    try:
        with archive.open() as file:
            zipped = file.read(2) == b"PK"
            file.seek(0)
            for stored, size, address in (_zip_entries if zipped else _tar_entries)(archive, file):
                name, opener = _relative(stored), partial(_opened, archive, stored, zipped)
                usable = address and all(part and _is_visible(part) for part in name.split("/"))
                path, address = (f"{archive.path}/{name}", address) if usable else ("", "")
                yield Member(path, address, archive.file, opener, size)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, NotImplementedError) as error:
        raise InputError(
            f"{archive.name} cannot be read ({str(error).splitlines()[0]}). It is truncated, damaged or not an "
            "archive: fetch it again."
        ) from error


def _relative(name: str) -> str:
    return name.replace("\\", "/").removeprefix("./")


def _zip_entries(archive: Member, file: IO[bytes]) -> Iterator[tuple[str, int, str]]:
    """Each one's name, size and address for GDAL."""
    for entry in zipfile.ZipFile(file).infolist():
        if entry.flag_bits & 1:
            raise InputError(f"{archive.name} needs a password. Unpack it, and name the folder.")
        yield entry.filename, entry.file_size, f"/vsizip/{{{archive.address}}}/{_relative(entry.filename)}"


def _tar_entries(archive: Member, file: IO[bytes]) -> Iterator[tuple[str, int, str]]:
    magic = file.read(6)
    file.seek(0)
    if magic.startswith((b"BZh9", b"\xfd7zXZ")):
        raise InputError(f"{archive.name} cannot be read in place, as zip, tar and tar.gz can. Unpack it first.")
    packed = magic.startswith(b"\x1f\x8b")
    stream = f"/vsigzip/{archive.address}" if packed else archive.address
    with tarfile.open(fileobj=file, mode="r:gz" if packed else "r:") as tar:
        for entry in tar:
            address = f"/vsitar/{{{stream}}}/{_relative(entry.name)}"
            if "path" in entry.pax_headers:  # GDAL does not see a long name in this form.
                address = f"/vsisubfile/{entry.offset_data}_{entry.size},{stream}"
            yield entry.name, entry.size, address if entry.isfile() else ""


@contextmanager
def _opened(archive: Member, name: str, zipped: bool) -> Iterator[IO[bytes]]:
    with archive.open() as file:
        member = zipfile.ZipFile(file).open(name) if zipped else tarfile.open(fileobj=file).extractfile(name)  # noqa: SIM115
        assert member
        yield member
