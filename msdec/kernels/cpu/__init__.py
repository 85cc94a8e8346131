"""The Numba kernels. See Note [Kernel rules] in `msdec.jit`."""

from msdec.kernels.cpu.colour import share_colour
from msdec.kernels.cpu.demosaic import demosaic, remosaic
from msdec.kernels.cpu.flat import finish
from msdec.kernels.cpu.heuristic import intersect
from msdec.kernels.cpu.mrf.descent import descend, solve_mrf
from msdec.kernels.cpu.observation import from_levels, likeliest, project
from msdec.kernels.cpu.refine import refine
from msdec.kernels.cpu.wls import smooth
from msdec.kernels.cpu.ycbcr import to_rgb
from msdec.reconstruct.mosaic import stack_planes
from msdec.reconstruct.operations import Operations

OPERATIONS = Operations(
    stack_planes=stack_planes,
    from_levels=from_levels,
    intersect=intersect,
    likeliest=likeliest,
    smooth=smooth,
    descend=descend,
    solve_mrf=solve_mrf,
    remosaic=remosaic,
    share_colour=share_colour,
    finish=finish,
    refine=refine,
    project=project,
    demosaic=demosaic,
    to_rgb=to_rgb,
)
