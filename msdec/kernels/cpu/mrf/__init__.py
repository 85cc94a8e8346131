"""The MRF in one pass down the picture: the heuristic start, the weights, every step, and the flat step.

A step needs the rows within two of its own, so step s runs two rows behind step s − 1. Only a ring of `2·steps + 3`
rows is ever held, and it stays in the cache. A colour picture is held there as its opponent channels.

Each row's filters are evaluated once in a step. Their pulls complete the gradient of the row above, which then moves;
what they add to their own row and to the one below is carried on.

Note [One kernel, two types]
----------------------------
The kernel is written once, and is compiled for int16 and for float32. int16 has twice the lanes, and serves whenever it
gives the same picture to within a grey value. `constants.py` judges that beforehand, from how much the steps magnify
rounding. The kernel also notices if a value comes near the end of its range, and the picture is then solved again in
float32.
"""
