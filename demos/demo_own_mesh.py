"""
Your own mesh and form
======================

A Gmsh mesh with named materials and walls, and the form and the DirichletBC of any FEniCSx program.

.. image:: /images/own_mesh.png
"""

# sphinx_gallery_thumbnail_path = "images/own_mesh.png"

from pathlib import Path

import ufl
from common import COMM, parser, report, say
from dolfinx import fem

import lodocp

options = parser(__doc__).parse_args()
path = Path(__file__).with_name("bracket.msh")
bracket = lodocp.read_mesh(path, COMM, subdivide=2 if options.quick else 8)
domain, cell_tags, facet_tags, names = bracket
tags = {name: tag for name, (_, tag) in names.items()}

# The temperature above that of the air. The steel is rolled, and conducts best along x.
space = fem.functionspace(domain, ("Lagrange", 1))
y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
dx, ds = ufl.dx(domain, subdomain_data=cell_tags), ufl.ds(domain, subdomain_data=facet_tags)
conductivities = {"steel": ufl.as_matrix([[50, 0], [0, 20]]), "foam": 0.03, "copper": 400}
form = 15 * y * z * ds(tags["air"])
for name, conductivity in conductivities.items():
    form += ufl.dot(conductivity * ufl.grad(y), ufl.grad(z)) * dx(tags[name])
on_the_bolt = fem.locate_dofs_topological(space, 1, facet_tags.find(tags["bolt"]))
cooled = fem.dirichletbc(5.0, on_the_bolt, space)

# Heat the copper so that the foam is 40 degrees above the air.
problem = lodocp.ControlProblem(
    bracket, form, 1e-8, dirichlet=[cooled], control_region="copper", observation="foam"
)
solver = lodocp.MultiscaleSolver(problem)
say(solver)
solution = solver.solve(40.0)

error = solution.relative_error(lodocp.FineSolver(problem).solve(40.0))
row = {"parts": solver.parts, "cycles": solution.iterations, "cost": solution.cost}
row |= {"largest_error": max(error), "foam": solution.at([[0.85, 0.5]]).state[0]}
report([row], options.output / "own_mesh.csv")
solution.write(options.output / "own_mesh.xdmf")
lodocp.plotting.plot_solution(solution, options.output / "own_mesh.png")
