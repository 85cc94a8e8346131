"""A stage that kills its worker. A new worker imports it, and so it is apart from the tests, which import torch."""

import os


def deadly(chunk, _cores):
    if any(item.origin == "deadly" for item in chunk):
        os._exit(1)
    return [item.then(bytes.upper) for item in chunk]
