"""Making and reading folders and archives."""

import io
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path


def pack(path, members):
    path, members = Path(path), members.items() if isinstance(members, dict) else members
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members:
                archive.writestr(name, data)
    elif path.suffix:
        with tarfile.open(path, "w:" + path.suffix[1:].removeprefix("tar")) as archive:
            for name, data in members:
                entry = tarfile.TarInfo(name)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    else:
        for name, data in members:
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(data)


def unpack(path):
    if (path := Path(path)).is_dir():
        return {it.relative_to(path).as_posix(): it.read_bytes() for it in sorted(path.rglob("*")) if it.is_file()}
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    with tarfile.open(path) as archive:
        assert len(set(archive.getnames())) == len(archive.getnames())
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


def tar_bytes(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def raw_zip(name, packed, data, method=0, extra=b""):
    """A zip of one member, whose name is these very bytes, without the flag for UTF-8."""
    facts = struct.pack(
        "<HHHIIIIHH", 21, 0, method, 33 << 16, zlib.crc32(data), len(packed), len(data), len(name), len(extra)
    )
    local = b"PK\3\4" + facts + name + extra + packed
    central = b"PK\1\2\x15\0" + facts + bytes(14) + name + extra
    return local + central + b"PK\5\6" + struct.pack("<4xHHII2x", 1, 1, len(central), len(local))


def deflate64_zip(name, data, claimed=None):
    import inflate64  # here, so that the tests for a GPU run without it

    deflater = inflate64.Deflater()
    return raw_zip(name.encode(), deflater.deflate(data) + deflater.flush(), claimed or data, method=9)
