"""What msdec uses of other libraries beyond their documents. `docs/code.md` lists it; `tests/jit` covers Numba's."""

import inspect
import tarfile

import torch
from PIL import ImageFile
from support import python
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


def test_tarfile_still_parses_headers_through_the_methods_that_are_overridden():
    assert "_proc_member(" in inspect.getsource(tarfile.TarInfo)
    assert "fromtarfile(self)" in inspect.getsource(tarfile.TarFile.next)
    for name in ("EOFHeaderError", "InvalidHeaderError", "SubsequentHeaderError"):
        assert issubclass(getattr(tarfile, name), tarfile.HeaderError)


def test_uvicorns_protocol_still_has_what_the_limits_rest_on():
    source = inspect.getsource(HttpToolsProtocol)
    methods = "data_received", "on_headers_complete", "on_message_complete", "send_400_response", "connection_lost"
    assert all(f"def {name}(" in source for name in methods)
    assert all(name in source for name in ("self.cycle", "self.transport", "response_complete"))


def test_torchs_convolution_still_takes_its_settings_as_arguments():
    names = {it.name for it in torch.ops.aten._convolution.default._schema.arguments}
    assert names >= {"benchmark", "deterministic", "cudnn_enabled", "allow_tf32", "transposed", "output_padding"}


def test_pillows_plugins_still_describe_their_pixels_with_tiles():
    assert ImageFile._Tile._fields == ("codec_name", "extents", "offset", "args")
    assert hasattr(ImageFile.PyDecoder, "_pulls_fd")


def test_encoding_replaces_nothing_of_pillows():
    code = """
from PIL import Image, PngImagePlugin
functions = lambda: [it for module in (Image, PngImagePlugin) for it in vars(module).values() if callable(it)]
before = functions()
import msdec
msdec.encode(Image.new("L", (9, 9)))
print(functions() == before)
"""
    assert python(code).strip() == "True"
