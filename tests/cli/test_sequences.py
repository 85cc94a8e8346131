"""`--sequence` on the commands."""

import io
import json
import os
import re
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image
from support import MSDEC, ROOT, as_array, decoded, gap, program, scene
from waiting import wait_until

import msdec
from msdec.format.incoming import Incoming, split_streams
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster
from msdec.images.y4m import y4m_bytes

FRAMES = [np.roll(scene(40, 50), number // 6, 1) for number in range(12)]
STREAMS = [msdec.encode(frame, frame=number) for number, frame in enumerate(FRAMES)]


def in_sequence(streams):
    return [as_array(it) for it in msdec.SequenceDecoder(device="cpu").decode(list(streams))]


def read(path):
    return np.array(Image.open(path))


def file_of(pixels, kind, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, **options)
    return file.getvalue()


def test_each_subfolder_is_a_sequence_in_natural_order_and_resumes_to_the_same_pictures(cli):
    for folder in ("in/a", "in/b"):
        Path(folder).mkdir(parents=True)
        Path(folder, "notes.txt").write_text("kept")
        for number, frame in enumerate(FRAMES):
            Image.fromarray(frame).save(f"{folder}/{number}.png")
    assert cli("encode in -o coded --sequence").status == 0
    assert [Path(f"coded/b/{number}.msh").read_bytes() for number in range(12)] == STREAMS
    with tarfile.open("coded.tar", "w") as archive:
        archive.add("coded", "")
    for source, output in (("coded", "out"), ("coded.tar", "unpacked")):
        assert cli(f"decode {source} -o {output} --sequence").status == 0
        assert gap([read(f"{output}/b/{number}.png") for number in range(12)], in_sequence(STREAMS)) == 0
        assert Path(output, "a/notes.txt").read_text() == "kept"
    Path("out/a/10.png").unlink()
    assert "1 image, 25 skipped" in cli("decode coded -o out --sequence --resume").err
    assert gap(read("out/a/10.png"), read("out/b/10.png")) == 0
    assert cli("decode coded/a/10.msh coded/a/2.msh -o two --sequence").status == 0
    assert gap(read("two/10.png"), in_sequence([STREAMS[2], STREAMS[10]])[1]) == 0


@pytest.mark.parametrize("kind", ["y4m", "raw", "pgm", "jpg", "multipart"])
def test_encoding_every_frame_of_a_file(cli, kind):
    thumbnail = b"Exif\0\0" + file_of(FRAMES[0][:8, :8], "JPEG")
    jpegs = [file_of(it, "JPEG", comment=thumbnail, progressive=True) for it in FRAMES]
    Path(name := f"clip.{kind}").write_bytes(
        {
            "y4m": b"YUV4MPEG2 W50 H40 F9:1 Cmono\n" + b"".join(b"FRAME\n" + it.tobytes() for it in FRAMES),
            "raw": np.stack(FRAMES).tobytes(),
            "pgm": b"\n".join(file_of(it, "PPM") for it in FRAMES),
            "jpg": b"".join(jpegs),
            "multipart": b"".join(b"--frame\r\nContent-Type: image/jpeg\r\n\r\n" + it + b"\r\n" for it in jpegs),
        }[kind]
    )
    size = "--raw-size 50x40" * (kind == "raw")
    expected = [msdec.encode(it, frame=n) for n, it in enumerate(jpegs)] if kind in ("jpg", "multipart") else STREAMS
    result = cli(f"encode {name} -o out --sequence {size}")
    assert (result.status, "warning" in result.err) == (0, False)
    assert [path.read_bytes() for path in sorted(Path("out").iterdir())] == expected
    Path(name).write_bytes(Path(name).read_bytes()[:-300])
    result = cli(f"encode {name} -o all.msh --sequence {size}")
    assert (result.status, f"frame 11 of {name}" in result.err) == (1, True)
    assert Path("all.msh").read_bytes() == b"".join(expected[:11])


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p", "yuv444p", "yuvj420p", "gray"])
def test_y4m_to_and_from_ffmpeg(cli, pixel_format):
    y, x = np.indices((41, 51))
    picture = np.dstack([4 * x + 20, 5 * y + 9, 230 - 2 * x - 2 * y]).astype(np.uint8)
    Image.fromarray(picture).save("a.png")
    ffmpeg = [program("ffmpeg"), "-v", "error", "-i"]
    subprocess.run([*ffmpeg, "a.png", "-vf", "loop=2:1", "-pix_fmt", pixel_format, "a.y4m"], check=True)
    assert cli("encode a.y4m -o a.msh --sequence --bits 4").status == 0
    assert cli("decode a.msh -o b.y4m --sequence").status == 0
    subprocess.run([*ffmpeg, "b.y4m", "%d.png"], check=True)
    expected = np.array(Image.fromarray(picture).convert("L")) if pixel_format == "gray" else picture
    assert np.abs(read("3.png").astype(int) - expected).mean() < 2.5


def test_a_y4m_file_refuses_a_frame_of_another_size(cli):
    Path("a.msh").write_bytes(STREAMS[0] + msdec.encode(scene(9, 9)) + STREAMS[1])
    result = cli("decode a.msh -o a.y4m --sequence")
    assert (result.status, "frame 1 of a.msh" in result.err) == (1, True)
    assert Path("a.y4m").read_bytes().count(b"FRAME\n") == 2


class Dribble(io.BytesIO):
    def read1(self, size):
        return super().read1(1)


@pytest.mark.parametrize("kind", [io.BytesIO, Dribble])
def test_the_next_stream_is_found_wherever_one_lost_its_end_or_a_byte(kind):
    first, second = msdec.encode(scene(9, 9)), STREAMS[1]
    for place in range(5, len(first)):
        for damaged in (first[:place], first[:place] + first[place + 1 :]):
            found = list(split_streams(Incoming(kind(b"boot" + damaged + second))))
            assert [it.data for it in found[1:]] == [second], place


def test_what_a_line_lost_is_named_and_leaves_a_gap(cli):
    noise = b"booting, please wait a little longer\r\n"
    Path("line").write_bytes(noise + STREAMS[0] + STREAMS[1][:-150] + STREAMS[2] + b"\n" + STREAMS[3] + noise)
    result = cli("decode line -o out --sequence")
    assert result.status == 1
    assert all(it in result.err for it in ("38 bytes before it", "frame 1 of line: ", "38 bytes at its end"))
    assert sorted(os.listdir("out")) == [f"line-00000000{number}.png" for number in (0, 2, 3)]  # noqa: PTH208
    assert gap(read("out/line-000000003.png"), in_sequence([STREAMS[0], *STREAMS[2:4]])[-1]) == 0
    assert cli("decode line -o part --sequence --allow-partial").status == 0
    Path("line").write_bytes(noise)
    assert "no frame was found" in cli("decode line -o out --sequence").err


@pytest.mark.slow
def test_frames_from_a_serial_port_are_decoded_as_they_come(tmp_path):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    camera, port = pty.openpty()
    command = [*MSDEC, "decode", os.ttyname(port), "-o", f"{tmp_path}/", "--sequence"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as decoder:
        try:
            wait_until(lambda: not termios.tcgetattr(port)[3] & termios.ICANON)
            for count, stream in enumerate([msdec.encode(scene(9, 9)), STREAMS[1]], 1):
                os.write(camera, stream)
                wait_until(lambda count=count: len(list(tmp_path.glob("*.png"))) == count)
        finally:
            decoder.kill()
            os.close(camera), os.close(port)
    assert gap(read(max(tmp_path.glob("*.png"))), decoded(STREAMS[1])) == 0


def test_eval_scores_each_frame_alone_and_in_sequence(cli):
    Path("in").mkdir()
    for number in range(3):
        Image.fromarray(FRAMES[0]).save(f"in/{number}.png")
    rows = json.loads(cli("eval in --sequence --method fast --json").out)
    means = {row["method"]: row["psnr"] for row in rows if row["image"] == "mean"}
    assert means["fast in sequence"] > means["fast"] + 0.3


@pytest.mark.slow
def test_trained_weights_serve_a_setting_that_the_shipped_ones_lack(cli):
    Image.fromarray(scene(120, 120)).save("a.png")
    result = cli("train sequence a.png -o fine.safetensors --bits 5 --steps 2")
    assert (result.status, "dB gained" in result.out) == (0, True)
    Path("a.msh").write_bytes(b"".join(msdec.encode(FRAMES[0], bits=5, frame=number) for number in range(3)))
    assert cli("decode a.msh -o alone --sequence").err.count("decoded alone") == 1
    assert "alone" not in cli("decode a.msh -o joined --sequence --sequence-weights fine.safetensors").err
    assert gap(read("alone/a-000000002.png"), read("joined/a-000000002.png")) > 0


def y4m_of(frames):
    height, width = frames[0].shape
    return b"YUV4MPEG2 W%d H%d F9:1 Cmono\n" % (width, height) + b"".join(b"FRAME\n" + it.tobytes() for it in frames)


@pytest.mark.parametrize(
    ("start", "end", "added"), [(2500, 2550, 0), (2500, 2503, 0), (4000, 4100, 0), (2500, 2500, 40)]
)
def test_a_y4m_frame_that_lost_or_gained_bytes_fails_and_spoils_no_other(cli, start, end, added):
    clip = y4m_of(FRAMES[:5])
    Path("a.y4m").write_bytes(clip[:start] + bytes(added) + clip[end:])
    result = cli("encode a.y4m -o out --sequence")
    assert (result.status, "frame 1 of a.y4m" in result.err) == (1, True)
    pictures = [decoded(path) for path in Path("out").iterdir()]
    assert len(pictures) == (3 if start == 4000 else 4)
    assert max(gap(it, FRAMES[0]) for it in pictures) <= 31


def test_a_y4m_clip_of_another_size_may_follow(cli):
    Path("a.y4m").write_bytes(y4m_of(FRAMES[:2]) + y4m_of([scene(9, 70)] * 2) + b"\n")
    assert cli("encode a.y4m -o out --sequence").status == 0
    assert [msdec.info(path).width for path in sorted(Path("out").iterdir())] == [50, 50, 70, 70]


def test_a_colour_video_takes_grey_frames_and_no_other_video_is_written(cli):
    Path("a.msh").write_bytes(msdec.encode(scene(40, 50, 3)) + STREAMS[0])
    assert cli("decode a.msh -o a.y4m --sequence").status == 0
    night = Path("a.y4m").read_bytes().split(b"FRAME\n")[2]
    assert night == decoded(STREAMS[0]).tobytes() + b"\x80" * 4000
    result = cli("decode a.msh -o a.mp4 --sequence")
    assert (result.status, "| ffmpeg" in result.err, Path("a.mp4").exists()) == (2, True, False)


def test_the_manuals_recipes_keep_the_colours_of_hd_video(cli):
    manual, ffmpeg = (ROOT / "docs/sequences.md").read_text(), [program("ffmpeg"), "-v", "error"]
    to_y4m, to_video = (re.search(f"ffmpeg ({it}[^|\n]*)", manual)[1].split() for it in ("-i clip.mp4", "-i - "))
    Image.new("RGB", (1280, 720), (200, 60, 40)).save("a.png")
    tagged = ["-vf", "scale=out_color_matrix=bt709", "-pix_fmt", "yuv420p", "-colorspace", "bt709"]
    subprocess.run([*ffmpeg, "-i", "a.png", *tagged, "clip.mp4"], check=True)
    Path("a.y4m").write_bytes(subprocess.check_output([*ffmpeg, *to_y4m]))
    assert "BT.601 is assumed" in cli("encode a.y4m --sequence -o a.msh --bits 6").err
    cli("decode a.msh --sequence -o b.y4m --method fast")
    subprocess.run([*ffmpeg, *to_video], input=Path("b.y4m").read_bytes(), check=True)
    subprocess.run([*ffmpeg, "-i", to_video[-1], "b.png"], check=True)
    subprocess.run([*ffmpeg, "-i", "clip.mp4", "seen.png"], check=True)
    seen = read("seen.png").mean((0, 1))  # ffmpeg's own round trip is a little dark; the wrong matrix is off by 12
    assert max(gap(it.mean((0, 1)), seen) for it in (decoded("a.msh", "fast"), read("b.png"))) < 4


@pytest.mark.parametrize("damaged", [b"\0" + STREAMS[1][1:], STREAMS[1][64:]])
def test_a_frame_that_lost_its_start_leaves_its_gap_too(cli, damaged):
    Path("line").write_bytes(STREAMS[0][99:] + STREAMS[0] + damaged + STREAMS[2] + bytes(900) + STREAMS[3])
    result = cli("decode line -o out --sequence")
    assert (result.status, "frame 1 of line: its start" in result.err) == (1, True)
    assert sorted(path.stem[-1] for path in Path("out").iterdir()) == ["0", "2", "3"]


@pytest.mark.parametrize(("between", "flag"), [(b"", ""), (b"", "--sequence"), (b"\r\n", "--sequence")])
def test_repack_and_info_read_streams_that_follow_each_other(cli, between, flag):
    Path("a.msh").write_bytes(between.join([*STREAMS[:2], other := msdec.encode(FRAMES[0], block=2)]))
    assert cli(f"repack a.msh -o b.msh {flag}").status == 0
    assert Path("b.msh").read_bytes() == b"".join([*map(msdec.repack, STREAMS[:2]), other])
    lines = [json.loads(line) for line in cli(f"info a.msh --json {flag}").out.splitlines()]
    assert [(it["file"], it["block"]) for it in lines][1:] == [("frame 1 of a.msh", 3), ("frame 2 of a.msh", 2)]


def test_colours_come_back_from_y4m_with_no_bias():
    pixels = np.random.default_rng(0).integers(0, 256, (60, 60, 3), np.uint8)
    errors = read_raster(y4m_bytes(pixels), ReadOptions()).pixels.astype(int) - pixels
    assert np.abs(errors.mean((0, 1))).max() < 0.1
    assert np.abs(errors).max() <= 1


@pytest.mark.parametrize(
    ("minutes", "doubted"),
    [
        ({"0.125": 0, "0.25": 0, "0.5": 0}, ["0.25"]),
        ({"0.125": 0, "0.250": 0, "1.5": 0}, []),
        ({"IMG_9999": 1, "IMG_0001": 2, "IMG_0002": 3}, ["IMG_9999"]),
        ({"a/1": 2, "a/2": 3, "b/1": 1, "b/2": "?"}, []),
    ],
)
def test_frames_whose_names_may_be_out_of_order_get_a_warning(cli, minutes, doubted):
    for name, minute in minutes.items():
        exif = Image.Exif()
        exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: f"2020:01:02 03:0{minute}:00"}
        (path := Path(f"in/{name}.jpg")).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(FRAMES[0]).save(path, exif=exif)
    result = cli("encode in -o out.tar --sequence")
    assert (result.status, re.findall(r"in/(\S+)\.jpg: .*order", result.err)) == (0, doubted)


def test_a_folder_of_frames_needs_no_temporary_file(cli, monkeypatch):
    Path("frames").mkdir()
    Path("frames/0.msh").write_bytes(msdec.encode(scene(12, 15), frame=0))
    monkeypatch.setattr("tempfile.TemporaryFile", pytest.fail)
    assert cli("decode frames --sequence -o out/").status == 0
