"""The Triton kernels. They have been interpreted and compiled, but have not yet run on a GPU."""

from msdec.kernels.cuda.colour import share_colour
from msdec.kernels.cuda.demosaic import demosaic, remosaic
from msdec.kernels.cuda.flat import finish
from msdec.kernels.cuda.heuristic import intersect
from msdec.kernels.cuda.mosaic import stack_planes
from msdec.kernels.cuda.mrf import descend
from msdec.kernels.cuda.observation import from_levels, likeliest, project
from msdec.kernels.cuda.refine import refine
from msdec.kernels.cuda.wls import smooth
from msdec.kernels.cuda.ycbcr import to_rgb
from msdec.reconstruct.operations import Operations, solve_mrf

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
