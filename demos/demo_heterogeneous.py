"""
A heterogeneous coefficient
===========================

The paper's second example: a random diagonal coefficient of contrast 1350.

Standard finite elements on the coarse mesh miss about 40% of the solution in energy. The paper's
multiscale space has just as many unknowns, and misses 2%.

.. image:: /images/heterogeneous.png
"""

# sphinx_gallery_thumbnail_path = "images/heterogeneous.png"

from common import compare_solvers, parser, unit_square

import lodocp

options = parser(__doc__).parse_args()

# The coefficient is constant on 40 by 40 squares. The fine mesh (h = 1/320) resolves them, and
# the coarse mesh (H = 1/20) does not.
meshes = unit_square(10, 40) if options.quick else unit_square(20, 320)
problem = lodocp.ControlProblem(meshes, lodocp.examples.heterogeneous(), gamma=1.0)

# We ask the state to be 1 everywhere, and solve three times: on V_h, on V_H and in the LOD space.
compare_solvers(problem, 1.0, options.output / "heterogeneous", space="paper")
