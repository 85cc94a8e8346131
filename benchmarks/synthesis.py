"""The encoder core's size and speed on an iCE40 HX8K. `make synthesis` runs this."""

import json
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from msdec.format.settings import Coder, Overflow
from msdec.hardware.core import verilog

CORES = [
    (Coder.MICRO, 320, Overflow.CARRY),
    (Coder.MICRO, 640, Overflow.CARRY),
    (Coder.GOLOMB, 216, Overflow.CARRY),
    (Coder.GOLOMB, 216, Overflow.WRAP),
    (Coder.GOLOMB, 640, Overflow.CARRY),
]


def measure(coder: Coder, width: int, rule: Overflow, folder: Path) -> str:
    (folder / "core.v").write_text(source := verilog(width, rule, coder))
    subprocess.run(
        ["yosys", "-q", "-p", "synth_ice40 -top msdec_encoder -json core.json", "core.v"], cwd=folder, check=True
    )
    place = ["nextpnr-ice40", "--hx8k", "--package", "ct256", "--freq", "75", "--seed", "1", "--timing-allow-fail"]
    subprocess.run(
        [*place, "--json", "core.json", "--report", "timing.json"], cwd=folder, check=True, capture_output=True
    )
    cells = json.loads((folder / "core.json").read_text())["modules"]["msdec_encoder"]["cells"]
    counts = Counter(re.sub(r"(SB_DFF|SB_RAM).*", r"\1", cell["type"]) for cell in cells.values())
    (clock,) = json.loads((folder / "timing.json").read_text())["fmax"].values()
    ((top_bit, last_word),) = re.findall(r"reg \[(\d+):0\] line_ram \[(\d+):0\]", source)
    line_bits = (int(top_bit) + 1) * (int(last_word) + 1)
    figures = (
        f"`{coder}`",
        width,
        f"`{rule}`",
        counts["SB_LUT4"],
        counts["SB_DFF"],
        line_bits,
        counts["SB_RAM"],
        f"{clock['achieved']:.1f}",
    )
    return f"| {' | '.join(map(str, figures))} |"


if __name__ == "__main__":
    print(
        "| Coder | Width | Rule | LUT4s | Flip-flops | Line RAM, bits | RAM blocks in all | MHz |\n" + "|---" * 8 + "|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for core in CORES:
            print(measure(*core, Path(scratch)), flush=True)
