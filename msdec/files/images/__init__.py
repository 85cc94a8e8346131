"""Reading pictures. `reading.py` is the way in, `opening.py` tells the kinds of file apart, and each has a reader."""
