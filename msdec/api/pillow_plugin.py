"""`.msh` in Pillow."""

import warnings
from functools import cache, partial
from typing import IO, TYPE_CHECKING, Any, Unpack

import numpy as np
from PIL import Image, ImageFile

from msdec.encoder.encode import encode
from msdec.engine.methods import Method
from msdec.engine.request import DecoderOptions
from msdec.errors import MsdecError, MsdecWarning, NotAStreamError, SettingsError, TruncatedError
from msdec.format.container import Parser
from msdec.format.header import MAGIC
from msdec.format.margin import margin_for
from msdec.format.settings import Layout, Mode, Quantiser, choose
from msdec.format.source import info
from msdec.images.metadata import Metadata
from msdec.images.writing import fits_profile

if TYPE_CHECKING:
    import torch

_SAVE_OPTIONS = (
    "bits",
    "block",
    "overflow",
    "coder",
    "bayer",
    "chroma",
    "grey",
    "icc",
    "input_bits",
    "max_pixels",
    "metadata",
)
_IN_PLACE_OF = {
    "quality": "bits=2 to 6",
    "subsampling": 'chroma="420"',
    "lossless": "another format",
}  # JPEG's and WebP's


def register_pillow(
    method: str = "mrf", *, device: "str | torch.device | None" = "cpu", **options: Unpack[DecoderOptions]
) -> None:
    """Let `Image.open` and `Image.save` handle `.msh`.

    Pictures are decoded by `Decoder(method, device, **options)`. `save` takes the arguments of `encode`. A
    stream that is opened and saved again keeps its own settings, unless others are given.
    """
    choose(Method, method, "method")

    @cache
    def decoder() -> Any:  # torch is imported only when pixels are first loaded
        from msdec.api.decode import Decoder

        return Decoder(method, device, **options)

    Image.register_open("MSH", partial(MshImageFile, options, decoder), lambda start: start.startswith(MAGIC))
    Image.register_decoder("msh", _Pixels)
    Image.register_save("MSH", _save)
    Image.register_extension("MSH", ".msh")
    Image.register_mime("MSH", "image/x-microshift")


class MshImageFile(ImageFile.ImageFile):
    format = "MSH"
    format_description = "Microshift"

    def __init__(self, options: DecoderOptions, decoder: Any, file: IO[bytes], filename: str | bytes) -> None:
        self._options = options
        self._decoder = decoder
        super().__init__(file, filename)

    def _open(self) -> None:
        assert self.fp is not None
        start, parser = self.fp.tell(), Parser(self._options.get("max_pixels"))
        parser.read(self.fp.read, header_only=True)
        try:
            header = parser.summary()
        except NotAStreamError as error:
            raise SyntaxError(str(error)) from error  # Pillow's signal to try other formats
        except MsdecError as error:
            raise OSError(str(error)) from error
        self._size = header.width, header.height
        own = "RGB" if header.channels == 3 or (header.bayer and self._options.get("demosaic")) else "L"
        self._mode = {Mode.GRAY: "L", Mode.RGB: "RGB", Mode.UNCHANGED: own}[Mode.of(self._options.get("mode"))]
        self.info |= _info(Metadata.of(header), self.mode == "L")
        self._start, self.header = start, header
        self.tile = [ImageFile._Tile("msh", (0, 0, *self.size), start, (self._decoder,))]

    def verify(self) -> None:
        """Check every checksum. As with any format, the file must then be opened again."""
        if self.fp is None:
            raise RuntimeError("verify must be called directly after open")
        self.fp.seek(self._start)
        try:
            info(self.fp, max_pixels=self._options.get("max_pixels"))
        except MsdecError as error:
            raise OSError(str(error)) from error
        finally:
            super().verify()


def _info(metadata: Metadata, is_grey: bool) -> dict[str | tuple[int, int], Any]:
    """Under the names that Pillow's PNG reader uses."""
    entries = {
        "icc_profile": metadata.icc if metadata.icc and fits_profile(metadata.icc, is_grey) else None,
        "gamma": metadata.gamma,
        "chromaticity": metadata.chromaticities,
        "exif": metadata.exif and b"Exif\0\0" + metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.resolution,
    }
    return {name: value for name, value in entries.items() if value}


class _Pixels(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        try:
            picture = self.args[0]().decode(self.fd, allow_partial=ImageFile.LOAD_TRUNCATED_IMAGES)
        except TruncatedError as error:
            if not ImageFile.LOAD_TRUNCATED_IMAGES:
                raise OSError(f"image file is truncated ({error})") from error
        except MsdecError as error:
            raise OSError(str(error)) from error
        else:
            self.set_as_raw(np.moveaxis(picture.cpu().numpy(), 0, -1).tobytes())
        return -1, 0


def _settings_of(image: MshImageFile, given: dict[str, Any]) -> dict[str, Any]:
    """Return the opened stream's own settings, as far as they go with the `given` ones and the image as it now is."""
    header = image.header
    kept: dict[str, Any] = {name: given.get(name, getattr(header, name)) for name in ("bits", "block", "overflow")}
    quantiser = Quantiser.checked(**kept)
    kept |= {"coder": header.coder} if header.coder.covers(quantiser) else {}
    kept["metadata"] = Metadata.of(header).has_records
    if header.layout is Layout.YCBCR420:
        kept["chroma"] = "420"
    is_unchanged = image.size == (header.width, header.height) and len(image.mode) == header.channels
    if is_unchanged and not given.keys() & {"bayer", "chroma", "grey", "block"}:
        frames = (it for it in range(header.block**2) if margin_for(it, header.block, header.layout) == header.margin)
        kept |= {"bayer": header.bayer, "frame": next(frames, None)}
    return kept


def _save(image: Image.Image, file: IO[bytes], _filename: str | bytes) -> None:
    options = {name: image.encoderinfo[name] for name in _SAVE_OPTIONS if name in image.encoderinfo}
    if isinstance(image, MshImageFile):
        options = _settings_of(image, options) | options
    for name in _IN_PLACE_OF.keys() & image.encoderinfo.keys():
        warnings.warn(f"a .msh stream has no `{name}`; use {_IN_PLACE_OF[name]}", MsdecWarning, stacklevel=3)
    if "icc_profile" in image.encoderinfo:
        profile, image = image.encoderinfo["icc_profile"], image.copy()
        image.info["icc_profile"] = profile
    try:
        file.write(encode(image, **options))
    except SettingsError:
        raise  # a ValueError, as for any format's bad option
    except MsdecError as error:
        raise OSError(str(error)) from error
