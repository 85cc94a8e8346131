"""All the MRF's steps in one pass down the picture.

A step needs the rows within two of its own, so step s runs two rows behind step s − 1. Only a ring of `2·steps + 3`
rows is ever in float, and it stays in the cache. A colour picture is held there as its opponent channels.

Each row's filters are evaluated once in a step. Their pulls complete the gradient of the row above, which then moves;
what they add to their own row and to the one below is carried on.
"""
