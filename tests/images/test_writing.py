"""Decoded pictures as image files."""

import io

import cv2
import numpy as np
import pytest
from PIL import Image, ImageCms
from support import noise

from msdec.images.metadata import Metadata
from msdec.images.writing import Format, image_bytes

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("band_bytes", [1, 500, 1 << 22])
@pytest.mark.parametrize("shape", [(1, 1), (1, 1, 3), (1, 70), (70, 1, 3), (37, 50), (37, 50, 3), (400, 300)])
def test_png_is_read_back_exactly_by_pillow_and_libpng(shape, band_bytes, monkeypatch):
    monkeypatch.setattr("msdec.images.png_writing._BAND_BYTES", band_bytes)
    pixels = np.asfortranarray(noise(*shape))
    data = image_bytes(pixels, Format.PNG)
    Image.open(io.BytesIO(data)).verify()
    assert np.array_equal(Image.open(io.BytesIO(data)), pixels)
    second = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    assert np.array_equal(second if pixels.ndim == 2 else second[..., ::-1], pixels)


@pytest.mark.parametrize("kind", [Format.PNG, Format.TIFF, Format.JPEG, Format.WEBP])
def test_a_profile_comes_back_unless_it_is_grey_and_the_pixels_are_not(kind):
    def profile(icc):
        return Image.open(io.BytesIO(image_bytes(noise(9, 9, 3), kind, Metadata(icc=icc)))).info.get("icc_profile")

    assert profile(SRGB) == SRGB
    assert not profile(SRGB[:16] + b"GRAY" + SRGB[20:])
