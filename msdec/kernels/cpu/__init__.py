"""The Numba kernels. See Note [Kernel rules] in `msdec.jit`."""

from msdec.kernels.cpu.blocks import fuse_blocks
from msdec.kernels.cpu.heuristic import intersect
from msdec.kernels.cpu.mrf import descend
from msdec.kernels.cpu.observation import centres, from_levels, project
from msdec.kernels.cpu.wls import smooth
from msdec.reconstruct.operations import Operations

OPERATIONS = Operations(intersect, smooth, descend, from_levels, centres, project, fuse_blocks)
