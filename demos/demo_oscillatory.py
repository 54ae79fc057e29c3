"""
An oscillatory coefficient
==========================

The paper's first example: fine, coarse and multiscale states side by side.

.. image:: /images/oscillatory.png
"""

# sphinx_gallery_thumbnail_path = "images/oscillatory.png"

from common import compare_solvers, parser, unit_square

import lodocp

options = parser(__doc__).parse_args()

# The coefficient has period 0.025, so each coarse cell (H = 1/20) holds two periods each way.
# Coarse elements see only its mean, which is much stiffer than the medium really is.
meshes, epsilon = (unit_square(8, 64), 0.08) if options.quick else (unit_square(20, 320), 0.025)
problem = lodocp.ControlProblem(meshes, lodocp.examples.oscillatory(epsilon), gamma=1.0)

compare_solvers(problem, -1.0, options.output / "oscillatory", space="paper")
