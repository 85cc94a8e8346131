"""The Triton kernels. They have been interpreted and compiled, but have not yet run on a GPU."""

from dataclasses import replace

from msdec.kernels.cuda.heuristic import intersect
from msdec.kernels.cuda.mrf import descend
from msdec.kernels.cuda.wls import smooth
from msdec.reconstruct.operations import DEFINITIONS

OPERATIONS = replace(DEFINITIONS, intersect=intersect, smooth=smooth, descend=descend)
