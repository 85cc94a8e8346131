"""The fitted data that ships with msdec. `README.md` is its card."""

from pathlib import Path

FOLDER = Path(__file__).parent
