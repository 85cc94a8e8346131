"""A shard for each shard, and outputs at URLs."""

import os
import random
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import boto3
import fsspec
import psutil
import pytest
from archives import pack, tar_bytes, unpack
from networks import bucket, dropping, forbidding, ftp_server, s3_variables
from PIL import Image
from support import MSDEC, heed_sigint, scene

import msdec
from msdec.files import network, remote


def shard(number):
    return {f"{index}.msh": msdec.encode(scene(60, 80, seed=number + index)) for index in range(6)} | {"0.cls": b"1"}


def test_each_input_gets_its_own_output_and_resume_skips_the_finished(cli):
    pack("a.tar.gz", shard(0)), pack("b.v2.zip", shard(1)), pack("c", {}), pack("empty.tar", {})
    Path("cut.tar").write_bytes(tar_bytes(shard(2))[:3000])
    command = "repack a.tar.gz empty.tar cut.tar b.v2.zip -o out/{name}.tar"
    assert cli(command).status == 1
    assert sorted(it.name for it in Path("out").glob("*.tar")) == ["a.tar", "b.v2.tar", "empty.tar"]
    pack("cut.tar", shard(2))
    assert "6 images, 1 copied, 3 finished outputs skipped" in cli(f"{command} --resume").err
    assert cli("repack cut.tar -o whole.tar").status == 0
    assert unpack("out")["cut.tar"] == Path("whole.tar").read_bytes()
    assert len(unpack("out")) == 4
    assert cli("decode a.tar.gz cut.tar -o pictures/{name}/ --method fast").status == 0
    assert Image.open("pictures/cut/5.png").size == (80, 60)


@pytest.mark.parametrize(
    "words", ["a.tar other/a.zip -o out/{name}.tar", "other/a.zip b.tar -o {name}.tar", "- -o {name}.tar"]
)
def test_a_clash_is_refused_before_any_work(cli, words):
    Path("other").mkdir()
    pack("a.tar", shard(0)), pack("b.tar", shard(0)), pack("other/a.zip", shard(0))
    before = unpack(".")
    assert (cli(f"repack {words}").status, unpack(".")) == (2, before)


def test_outputs_at_urls_and_an_upload_that_fails(cli, monkeypatch, tmp_path):
    pack("a.tar", shard(0))
    root, memory = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    monkeypatch.setattr(network, "FIRST_PAUSE", 0.001)
    with monkeypatch.context() as patch:
        patch.setattr(type(memory), "put_file", lambda self, _, url: (self.pipe_file(url, b"half"), 1 / 0))
        result = cli(f"repack a.tar -o {root}/b.tar")
    assert (result.status, "--resume" in result.err, memory.find(root)) == (1, True, [])
    assert "7 skipped" in cli(f"repack a.tar -o {root}/b.tar --resume").err
    assert cli("repack a.tar -o b.tar").status == cli(f"repack a.tar -o {root}/loose/").status == 0
    assert remote.open_url(f"{root}/b.tar").read() == Path("b.tar").read_bytes()
    assert "7 skipped" in cli(f"repack a.tar -o {root}/loose/ --resume").err
    assert cli(f"repack {root}/b.tar -o {root}/b.tar").status == 2


def test_a_named_pipe_gets_its_tar(cli):
    pack("a.tar", shard(0))
    os.mkfifo("out.tar")
    with os.fdopen(os.open("out.tar", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        assert cli("repack a.tar -o out.tar").status == cli("repack a.tar -o plain.tar").status == 0
        assert (pipe.read(), Path("out.tar").is_fifo()) == (Path("plain.tar").read_bytes(), True)


@pytest.fixture(scope="module")
def s3():
    with bucket() as address, pytest.MonkeyPatch.context() as patch:
        for name, value in s3_variables(address).items():
            patch.setenv(name, value)
        client = boto3.client("s3", endpoint_url=address)
        client.create_bucket(Bucket="data")
        for number in range(20):
            client.put_object(Bucket="data", Key=f"raw/shard-{number:02}.tar", Body=tar_bytes(shard(number)))
        yield address, client


def objects(client, prefix):
    keys = [it["Key"] for it in client.list_objects_v2(Bucket="data", Prefix=prefix).get("Contents", [])]
    return {key.removeprefix(prefix): client.get_object(Bucket="data", Key=key)["Body"].read() for key in keys}


@pytest.mark.slow
def test_a_consoles_folder_markers_are_no_files(cli, s3):
    for key, data in {"frames/": b"", "frames/porch/": b"", "frames/porch/1.msh": shard(0)["1.msh"]}.items():
        s3[1].put_object(Bucket="data", Key=key, Body=data)
    assert subprocess.run([*MSDEC, "repack", "s3://data/frames/", "-o", "out/"]).returncode == 0
    assert list(unpack("out")) == ["porch/1.msh"]


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "ray"])
def test_a_job_that_is_killed_and_loses_connections_ends_as_an_undisturbed_one(cli, s3, engine):
    (address, client), chance = s3, random.Random(0)
    command = [*MSDEC, "repack", "s3://data/raw/shard-{00..19}.tar", "-o", f"s3://data/{engine}/{{name}}.tar"]
    command += "--resume", "--engine", engine
    with dropping(address, 0.1) as unsteady:
        environment = os.environ | s3_variables(unsteady)
        for enough in sorted(chance.sample(range(1, 15), 2 if engine == "local" else 1)):
            with psutil.Popen(command, env=environment) as job:
                while job.poll() is None and len(objects(client, f"{engine}/")) < enough:
                    time.sleep(chance.uniform(0, 0.1))
                for process in [job, *job.children(recursive=True)] if job.poll() is None else ():
                    with suppress(psutil.Error):
                        process.kill()
        assert subprocess.run(command, env=environment, timeout=400).returncode == 0
    pack("raw", objects(client, "raw/"))
    assert cli("repack raw/*.tar -o undisturbed/{name}.tar").status == 0
    assert objects(client, f"{engine}/") == unpack("undisturbed")


def run_on(address, words):
    environment = os.environ | s3_variables(address)
    return subprocess.Popen(
        [*MSDEC, *words.split()], env=environment, stderr=subprocess.PIPE, text=True, preexec_fn=heed_sigint
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_resuming_with_permission_only_to_get_and_put(s3):
    def forbids(method, path, ask):
        return method == "DELETE" or path.count("/") < 2 or "prefix=" in path or ask()[0] == 404

    def repack(output, more):
        with run_on(address, f"repack s3://data/raw/shard-00.tar -o s3://data/{output} {more}") as job:
            said = job.stderr.read()
        assert job.returncode == 0, said
        return said

    with forbidding(s3[0], forbids) as address:
        assert "6 images" in repack("strict/{name}.tar", "--resume")
        assert "6 images" in repack("strict/{name}.tar", "--coder golomb")
        assert "1 finished" in repack("strict/{name}.tar", "--resume")
        assert "6 images" in repack("strict/loose/", "--resume")
        assert "7 skipped" in repack("strict/loose/", "--resume")


@pytest.mark.slow
def test_a_missing_bucket_is_found_before_any_input_is_read(s3):
    with run_on(s3[0], "repack a.tar -o s3://nonesuch/{name}.tar") as job:
        assert job.stderr.read() == "msdec: s3://nonesuch: there is no such bucket; create it first\n"


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize(("number", "moment"), [(signal.SIGINT, "?uploads"), (signal.SIGTERM, "partNumber=1"), (0, "")])
def test_a_signal_leaves_no_upload_open(cli, s3, number, moment):
    def forbids(_method, path, ask):
        if number and moment in path:
            ask()
            job.send_signal(number)
            time.sleep(0.3)

    pack("large.tar", {"0.bin": bytes(40 << 20)})
    with forbidding(s3[0], forbids) as address, run_on(address, f"repack large.tar -o s3://data/{number}/a.tar") as job:
        assert "Traceback" not in job.stderr.read()
    assert (job.returncode, s3[1].list_multipart_uploads(Bucket="data").get("Uploads")) == (
        number and 128 + number,
        None,
    )
    assert [len(it) >> 20 for it in objects(s3[1], f"{number}/").values()] == ([] if number else [40])


def test_a_name_that_an_ftp_url_would_cut_fails_alone(cli, tmp_path):
    pack("in.tar", dict.fromkeys(["why?.msh", "take#2.msh", "plain.msh"], msdec.encode(scene(12, 15))))
    (site := tmp_path / "site").mkdir()
    with ftp_server(site) as root:
        result = cli(f"repack in.tar -o {root}/out/")
    assert (result.status, result.err.count("at ? or #"), list(unpack(site / "out"))) == (1, 2, ["plain.msh"])
