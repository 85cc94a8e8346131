"""Check msdec on a GPU, time it, and write a report. Needs only the standard library until a stage starts."""

import argparse
import os
import sys
import zipfile
from pathlib import Path

from tools.gpu_report.runner import ROOT, Stage, write_report

SECONDS = 580  # for all the stages together

STAGES = [
    Stage("The machine", "tools.gpu_report.machine:describe", 40),
    Stage("The first command, and a later one", "tools.gpu_report.times:commands", 120),
    Stage("Every method and layout", "tools.gpu_report.pictures:layouts", 240),
    Stage("Prefixes, regions, mixed sizes and batches", "tools.gpu_report.pictures:parts", 120),
    Stage("Sequences", "tools.gpu_report.pictures:sequences", 60),
    Stage("A user's own stream", "tools.gpu_report.pictures:own_stream", 40),
    Stage("With 150 MB of memory", "tools.gpu_report.pictures:little_memory", 60),
    Stage("Where the host waits", "tools.gpu_report.waits:waits", 40),
    Stage("Tar to tar", "tools.gpu_report.times:archives", 150),
    Stage("Batches for training", "tools.gpu_report.times:batches", 60),
    Stage("Training the refiner", "tools.gpu_report.times:training", 90),
    Stage("The tests that need a GPU", "tools.gpu_report.machine:tests", 240),
]


def unpacked(wheels: Path, folder: Path) -> Path:
    """Make wheels importable, without pip and without touching this Python's own packages."""
    for wheel in sorted(wheels.glob("*.whl")):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu runs every stage on small inputs")
    parser.add_argument("--wheels", type=Path, help="a folder with the wheels that this Python lacks")
    parser.add_argument("--output", type=Path, default=ROOT / "build/gpu-report.md")
    options = parser.parse_args()
    if options.wheels and not options.wheels.is_dir():
        parser.error(f"{options.wheels} is not a folder")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    places = [ROOT, *([unpacked(options.wheels, ROOT / "build/gpu-wheels")] if options.wheels else [])]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*map(str, places), os.environ.get("PYTHONPATH")]))
    return 0 if write_report(STAGES, options.device, options.output, SECONDS) else 1


if __name__ == "__main__":
    sys.exit(main())
