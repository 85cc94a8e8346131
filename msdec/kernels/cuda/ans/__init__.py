"""The `ans` decoder, twin of `entropy.ans.definition`: a wide model, and a narrow serial step.

Levels are kept pass by pass at the format's pitch, with a border of "absent", so that a tap is a constant offset. One
pass of one plane is a *slab*. In most slabs no sample depends on another: `model` predicts them all, in every stripe
of the batch, and then `rans` gives each stripe a warp that only reads the code. The first pass of a subimage has taps
in its own rows above, so there `decoding` takes the two in turn, row by row. `cutting` makes pictures of the slabs.

Each access is bounded by the stripe's size or the part's end, whatever the bytes say.
"""
