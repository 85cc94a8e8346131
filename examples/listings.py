"""Draw screenshots of source code, a narrow kind of image on which to try fine-tuning. See docs/training.md."""

import io
import sys
import sysconfig
from itertools import cycle
from pathlib import Path

from matplotlib.font_manager import findfont
from PIL import Image
from pygments import highlight
from pygments.formatters.img import ImageFormatter
from pygments.lexers.python import PythonLexer

STYLES = ("default", "monokai", "solarized-light", "solarized-dark", "nord")
SIZES = (13, 14, 16)
COUNTS = {"train": 40, "unseen": 10}


def main(folder: str) -> None:
    """Each picture shows the start of another module of Python's standard library."""
    modules = (it for it in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py")) if it.stat().st_size > 5000)
    looks = zip(cycle(STYLES), cycle(SIZES))
    for part, count in COUNTS.items():
        Path(folder, part).mkdir(parents=True, exist_ok=True)
        for _, module, (style, size) in zip(range(count), modules, looks, strict=False):
            drawing = ImageFormatter(font_name=findfont("DejaVu Sans Mono"), font_size=size, style=style)
            text = "\n".join(module.read_text(encoding="utf-8").splitlines()[60:100])
            picture = Image.open(io.BytesIO(highlight(text, PythonLexer(), drawing)))
            picture.convert("L").save(Path(folder, part, f"{module.stem}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
