"""The coders that decode in lanes, against the reference decoder, on pictures tall enough to fill every lane."""

import random
import struct
from contextlib import suppress

import numpy as np
import pytest
from forging import assemble, mutate
from reference_decoder import decode_levels, records
from support import noise, scene

import msdec
from msdec.entropy.coders import reader_for
from msdec.entropy.frame import coded_levels
from msdec.entropy.range import model
from msdec.entropy.tables import load_table
from msdec.format.settings import BITS, Coder
from msdec.format.source import read_payloads

SETTINGS = [
    {"coder": "micro"},
    {"coder": "micro", "bits": 2, "bayer": "GBRG"},
    {"coder": "micro", "bits": 4, "chroma": "420"},
    {"coder": "range"},
    {"coder": "range", "bits": 6, "overflow": "wrap", "chroma": "444"},
    {"coder": "range", "bits": 2, "block": 4, "overflow": "clamp"},
    {"coder": "range", "bits": 5, "bayer": "RGGB"},
]


def stream_for(options):
    height = 76 if {"bayer", "block"} & set(options) or options.get("chroma") == "420" else 40
    pixels = scene(height, 20, 3)
    pixels[height // 2 :, 12:] = noise(height // 2, 8, 3)  # so that far ranks occur
    return msdec.encode(pixels if "chroma" in options else pixels[..., 0], **options)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_payloads_give_the_same_levels_however_they_are_grouped(options):
    data = stream_for(options)
    frame = read_payloads(data)
    for size in (1, 2, 3, 7, 16):
        reader, count = reader_for(frame.header), len(frame.segments)
        assert sum(reader.decode(at, frame.segments[at : at + size]) for at in range(0, count, size)) == count
        assert np.array_equal(reader.levels(count), coded_levels(frame).levels)
    assert msdec.repack(msdec.repack(data, "golomb"), options["coder"]) == data


@pytest.mark.one_in(4)
@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_a_forged_payload_is_judged_as_the_reference_decoder_judges_it(options):
    rng, (header, *payloads), refusals = random.Random(0), records(stream_for(options)), 0
    for _ in range(8):
        at = rng.randrange(len(payloads) - 3, len(payloads))
        forged = [*payloads[:at], mutate(rng, payloads[at]), *payloads[at + 1 :]]
        is_valid = False
        with suppress(AssertionError, IndexError, struct.error):
            is_valid = decode_levels(assemble([header, *forged[: at + 1], None][: len(payloads) + 1])) is not None
        frame = coded_levels(read_payloads(assemble([header, *forged]), allow_partial=True), allow_partial=True)
        assert frame.header.subimages >= at
        assert (frame.header.subimages > at) == is_valid
        refusals += not is_valid
    assert refusals


def test_the_range_model_fits_in_int16_for_every_picture():
    weights = load_table(Coder.RANGE, 1)[: np.prod(model.WEIGHTS_SHAPE)].reshape(model.WEIGHTS_SHAPE).astype(int)
    for bits, own in zip(BITS, weights, strict=True):
        farthest = ((1 << bits) + 1) * model.TICKS
        for first in (0, 6, 16):
            for plane in range(3 if first == 0 else 4):
                sets = own[:, first + plane * (plane + 1) // 2 :][:, : plane + 1, model.LINEAR]
                assert not sets[:, plane, model.HERE].any()  # a plane cannot know its own sample
                guess = abs(sets).sum((1, 2)).max() * farthest >> model.WEIGHT_BITS
                assert guess + farthest < 1 << 15
