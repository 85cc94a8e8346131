"""The `ans` coder, for data at rest: a small learned model, and interleaved rANS. `docs/format.md` specifies it.

`definition.py` states it plainly. The other modules lay a stream out, and do the same work quickly.
"""
