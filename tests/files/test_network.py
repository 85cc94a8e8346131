"""Inputs over a network that fails."""

import time
from pathlib import Path

import fsspec
import pytest
from archives import pack, tar_bytes, unpack
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem
from networks import Quiet, ftp_server, running, scripted
from support import noise, python, scene

import msdec
from msdec.files import network, remote, web

STREAM = msdec.encode(scene(30, 30))
TAR = tar_bytes({f"{index}.msh": STREAM for index in range(40)})
OTHER = TAR.replace(b"0.msh", b"0.MSH")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(network, "FIRST_PAUSE", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.mark.parametrize(("tag", "ranges"), [('"1"', True), ('"1"', False), (None, True)])
def test_busy_answers_and_drops_are_retried_and_lose_no_byte(tag, ranges):
    with scripted([503, 429, (TAR, tag, True), 500, (TAR, tag, True), (TAR, tag, False)], ranges) as (
        address,
        requests,
    ):
        assert remote.open_url(f"{address}/a.tar").read() == TAR
    assert requests[3][1]["Range"] == (tag and f"bytes={len(TAR) // 2}-")


@pytest.mark.parametrize("tags", [('"1"', '"2"'), (None, None)])
def test_an_object_that_changes_is_not_spliced(tags):
    with (
        scripted([(TAR, tags[0], True), (OTHER, tags[1], False)]) as (address, _),
        pytest.raises(OSError, match="changed"),
    ):
        remote.open_url(f"{address}/a.tar").read()


def test_a_lasting_fault_is_no_damage_and_replaces_nothing(cli):
    Path("out.tar").write_bytes(OTHER)
    with scripted([(TAR, '"1"', True), 503, 503, 503, 503, 503, 503, (TAR, '"1"', False)]) as (address, requests):
        result = cli(f"repack {address}/a.tar -o out.tar")
        assert (result.status, "damaged" in result.err, "--resume" in result.err) == (1, False, True)
        assert (len(requests), Path("out.tar").read_bytes()) == (network.ATTEMPTS, OTHER)
        assert cli(f"repack {address}/a.tar -o out.tar --resume").status == 0
    assert list(unpack("out.tar")) == [f"{index}.msh" for index in range(40)]


def test_a_cut_input_does_not_replace_a_whole_output(cli):
    Path("a.tar").write_bytes(TAR[: len(TAR) // 2])
    Path("out.tar").write_bytes(OTHER)
    assert "--resume" in cli("repack a.tar -o out.tar").err
    assert Path("out.tar").read_bytes() == OTHER


def test_only_idleness_times_out(monkeypatch):
    class Slow(Quiet):
        def do_GET(self):
            self.answer(200, {"Content-Length": 12}, b"")
            for _ in range(12):
                time.sleep(0.1)
                self.wfile.write(b"x")

    monkeypatch.setattr(web, "IDLE_SECONDS", 1)
    monkeypatch.setattr(network, "ATTEMPTS", 1)
    with running(Slow) as address:
        assert remote.open_url(address).read() == b"x" * 12


def test_a_url_is_sent_as_typed_and_through_a_proxy(cli, monkeypatch):
    path = "/a.tar?Credential=me%40example.org%2F&Policy={a,b}&Signature=ab%2Bc%3D"
    with scripted([(TAR, None, False)]) as (address, requests):
        assert cli("repack -o a.tar", address.replace("//", "//me:p%40ss@") + path).status == 0
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("http_proxy", address)
        assert cli(f"repack {address}/b.tar -o b.tar").status == 0
    assert [(sent, it["Authorization"]) for sent, it in requests] == [
        (path, "Basic bWU6cEBzcw=="),
        (f"{address}/b.tar", None),
    ]


def test_a_data_set_has_no_short_epoch_and_decode_says_what_to_do():
    with scripted([403]) as (address, _):
        with pytest.raises(msdec.ArchiveError, match="403"):
            list(msdec.ArchiveDataset(f"{address}/a.tar", on_error=print, rank=1, world_size=5))
        with pytest.raises(msdec.SettingsError, match="decode_archive"):
            msdec.decode(f"{address}/a.msh")


def test_streams_are_closed_and_a_literal_name_wins_over_a_glob(tmp_path):
    for name in [*range(100), "[1]"]:
        (tmp_path / f"a{name}.msh").write_bytes(STREAM)
    code = f"""
import resource
from msdec.files.inputs import find_inputs
resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
inputs = find_inputs(["file://{tmp_path}/*.msh", "file://{tmp_path}/a[1].msh"])
print(*[member.name for it in inputs for member in it.members() if member.read()][-2:])
"""
    assert python(code).split() == ["a[1].msh"] * 2


@pytest.mark.parametrize("sent", [100, 1 << 18, 1 << 19])
def test_a_chunked_download_that_drops_goes_on(sent):
    data, starts = noise(1 << 19).tobytes(), []

    class Chunked(Quiet):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.close_connection = True
            starts.append(first := int(self.headers.get("Range", "bytes=0-")[6:-1]))
            if len(starts) > 1:
                span = {"Content-Range": f"bytes {first}-{len(data) - 1}/{len(data)}"}
                status = 416 if first == len(data) else 206 if first else 200
                return self.answer(status, {"ETag": '"1"'} | span, data[first:])
            self.wfile.write(b'HTTP/1.1 200 OK\r\nETag: "1"\r\nTransfer-Encoding: chunked\r\n\r\n')
            return self.wfile.write(b"%x\r\n%s\r\n" % (sent, data[:sent]))

    with running(Chunked) as address:
        assert remote.open_url(address).read() == data


def test_a_folder_and_a_glob_keep_their_host_and_user(cli, tmp_path):
    pack("site", {"in/a/1.msh": STREAM, "in/2.msh": STREAM, "in/3.tar": TAR})
    with ftp_server(tmp_path / "site") as root:
        assert cli(f"repack {root}/in/ -o folder.tar").status == cli(f"repack {root}/in/*.tar -o glob.tar").status == 0
        assert cli(f"repack {root}/in/**/*.msh -o {root}/out/").status == 0
        missing = cli(f"repack {root}/none/*.tar -o none.tar")
    assert (list(unpack("folder.tar")), len(unpack("glob.tar"))) == (["2.msh", "3.tar", "a/1.msh"], 40)
    assert list(unpack("site/out")) == ["1.msh", "2.msh"]
    assert (missing.status, "secret" in missing.err) == (1, False)


@pytest.fixture
def store(tmp_path):
    """A file system whose client, like those of GCS and Azure, fetches each block without any condition."""

    class File(AbstractBufferedFile):
        def _fetch_range(self, start, end):
            return self.fs.fetch(start, end)

    class Store(AbstractFileSystem):
        protocol, cachable, generation, fetches = "store", False, 1, 0

        def info(self, path, **_):
            return {"name": path, "type": "file", "size": len(TAR), "generation": Store.generation}

        def _open(self, path, block_size=None, **_):
            return File(self, path, block_size=block_size)

    fsspec.register_implementation("store", Store, clobber=True)
    return Store


def test_blocks_of_two_versions_are_not_spliced(store, monkeypatch):
    def fetch(_, start, end):
        store.generation += start > 0
        return (OTHER if start else TAR)[start:end]

    store.fetch = fetch
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 4096)
    with pytest.raises(OSError, match="changed"):
        remote.open_url("store://bucket/a.tar").read()


class StatusError(Exception):
    def __init__(self, name, status):
        setattr(self, name, status)


@pytest.mark.parametrize(
    ("error", "attempts"),
    [
        (OSError("Forbidden: b/bucket/o/a.tar"), 1),
        (StatusError("code", 401), 1),
        (StatusError("status_code", 403), 1),
        (StatusError("code", 429), network.ATTEMPTS),
        (StatusError("status_code", 503), network.ATTEMPTS),
    ],
)
def test_a_refusal_is_not_retried_whichever_client_words_it(store, error, attempts):
    def fetch(*_):
        store.fetches += 1
        raise error

    store.fetch = fetch
    with pytest.raises(network.Unreachable):
        remote.open_url("store://bucket/a.tar").read()
    assert store.fetches == attempts
