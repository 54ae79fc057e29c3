"""All that enters the domain for one state and control: the fluxes, and the budget.

Test the state equation with the function 1. Diffusion drops out, and what is left says that the
control, the source, the reaction, the flow and the flux through the boundary sum to zero. The flux
through a wall is given. The flux through the Dirichlet part is the residual at the fixed nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.data.columns import by_name
from lodocp.data.regions import present_tags
from lodocp.data.shapes.columns import Shapes
from lodocp.meshes.tags import UNTAGGED
from lodocp.parallel import summed
from lodocp.problem.fine import FineProblem

# The state is corrected until its residual is below this share of the flows, or for this many
# rounds.
_BALANCED = 1e-11
_MOST_CORRECTIONS = 4


class Budget(dict[str, float]):
    """What enters the domain, by name. An outflow is negative, and the sum is zero."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:<{width}}  {value:+.6g}" for name, value in self.items())

    def times(self, factor: float) -> "Budget":
        """Return all entries times a factor."""
        return Budget({name: factor * value for name, value in self.items()})

    def add(self, name: str, value: float, kind: str) -> None:
        """Add an entry. If its name is taken, the kind follows it in brackets."""
        while name in self:
            name += f" ({kind})"
        self[name] = float(value)


class Loads(NamedTuple):
    """What acts on the state besides the control.

    Attributes:
        whole: `(local dofs, 1)`, the additive load of all of it; or zero.
        flux: The part that is counted at the walls, as `FineProblem.flux` has it.
        inflows: The integrals of the other parts, by name.
    """

    whole: Reals | float
    flux: Reals | None
    inflows: dict[str, float]

    @classmethod
    def of(cls, fine: FineProblem) -> "Loads":
        """Return the source and the flux of a steady problem. Collective."""
        forcing = fine.equation.forcing
        inflows = {}
        if fine.source is not None:
            inflows["source"] = fine.comm.allreduce((fine.mass @ fine.source[:, None]).sum())
        return cls(0.0 if forcing is None else forcing / fine.equation.scale, fine.flux, inflows)


class Flows:
    """The flows of a control and of its state. All methods are collective.

    Args:
        fine: The problem.
        control: `(rows, 1)`.
        state: `(local dofs, 1)`, a relative state near that of the control.
        loads: What else acts on the state.
        correct: Takes an additive `(local dofs, 1)` residual to a correction of the state.
    """

    def __init__(
        self,
        fine: FineProblem,
        control: Reals,
        state: Reals,
        loads: Loads,
        correct: Callable[[Reals], Reals],
    ) -> None:
        self._fine = fine
        self._control = control
        self._loads = loads
        self._operator = fine.matrices(fine.forms.operator)
        self._fixed = fine.boundary.nodes | fine.set_by_control
        walls = fine.walls
        robin, own_robin, self._reaction = self._absorption()
        absorption = robin + own_robin + self._reaction
        columns = fine.control.columns
        self._load = fine.control.load(control) if columns is None else columns.inflows @ control
        if fine.controlled_wall is not None:
            self._load = 0 * self._load
            state = np.where(fine.set_by_control[:, None], control, state)
        self._state, residual = self._corrected(state, absorption, correct)

        y = self._state[:, 0]
        is_dirichlet = walls.inherit(fine.boundary.facets, only_active=False)
        preferred = walls.inherit(fine.boundary.facets)
        reactions = -residual[:, 0] * self._fixed
        self._natural = walls.shared_out(reactions, preferred, is_dirichlet)
        is_inside = fine.boundary.nodes & ~fine.closed & ~walls.nodes_of(is_dirichlet)
        self._has_inside = bool(fine.comm.allreduce(int(is_inside.any())))
        self._inside = self._sum(reactions[is_inside])
        self._natural -= walls.through_facets(own_robin[:, 0], y)
        if loads.flux is not None:
            self._natural += walls.integrals(loads.flux)
        if fine.robin is not None:
            self._natural -= walls.integrals(fine.robin, y[walls.nodes])

    def _sum(self, values: Reals) -> float:
        return self._fine.comm.allreduce(float(values.sum()))

    def _absorption(self) -> list[Reals]:
        """Return a(1, .) as additive `(local dofs, 1)` vectors, in three parts.

        They are the parts of `robin`, of the `ds` terms of the user's own form, and of the
        reaction.
        """
        fine = self._fine
        walls = fine.walls

        def at_nodes(nodes: np.ndarray, values: Reals) -> Reals:
            return 1.0 * np.bincount(nodes.ravel(), values.ravel(), fine.halo.size)[:, None]

        nodes = fine.hierarchy.nodes
        robin: Reals = np.zeros((fine.halo.size, 1))
        own_robin = np.zeros_like(robin)
        reaction = np.zeros_like(robin)
        if fine.robin is not None:
            robin = at_nodes(walls.nodes, walls.moments(fine.robin))
        if fine.own_form is not None:
            own_robin = at_nodes(nodes, fine.own_form.wall_weights)
        if fine.reaction or fine.own_form:
            reaction = at_nodes(nodes, self._operator.absorption()) - robin - own_robin
            if not fine.reaction:
                reaction *= abs(reaction) > 1e-12 * at_nodes(nodes, self._operator.row_sizes())
        return [robin, own_robin, reaction]

    def _corrected(
        self, state: Reals, absorption: Reals, correct: Callable[[Reals], Reals]
    ) -> tuple[Reals, Reals]:
        """Return the state of the control, and its additive residual.

        Each correction is applied to the residual by itself. In a good conductor it may be smaller
        than the last digit of the state, and still carry a flux.
        """
        fine = self._fine
        residual = self._load + self._loads.whole
        loads = self._sum(abs(residual))
        earlier = np.inf
        step = state
        state = np.zeros_like(state)
        for count in range(_MOST_CORRECTIONS + 1):
            state = state + step
            residual = residual - self._operator.diffusion(step) - absorption * step
            owned = fine.halo.collect(residual.copy())
            is_fixed = self._fixed[: len(owned)]
            left = self._sum(abs(owned[~is_fixed]))
            gross = loads + self._sum(abs(owned[is_fixed])) + self._sum(abs(absorption * state))
            # Where the equation is singular, what the control fails to balance stays.
            if left <= _BALANCED * gross or left > earlier / 2 or count == _MOST_CORRECTIONS:
                break
            earlier = left
            step = correct(fine.equation.scale * fine.halo.padded(owned * ~is_fixed[:, None]))
        return state, residual

    def _of_control(self) -> Reals:
        """Return `(facets,)`, what the control puts in through each facet of the walls."""
        fine = self._fine
        columns = fine.control.columns
        if isinstance(columns, Shapes):
            return columns.parts.on_walls @ (self._control[:, 0] * ~columns.is_value)
        if fine.controlled_facets is None or fine.controlled_wall is not None:
            return np.zeros(len(self._natural))
        return fine.controlled_facets * fine.walls.integrals(self._control[fine.walls.nodes, 0])

    def through(self, facets: Mask) -> float:
        """Return all that enters through some facets of the walls, the control's part included."""
        return self._sum((self._natural + self._of_control())[facets])

    def budget(self, walls: dict[str, Mask] | None = None) -> Budget:
        """Return the flows by actuator, source, reaction and wall. Each is counted once.

        Args:
            walls: Sets of facets by name that together are the boundary; by default, by tag.
        """
        fine = self._fine
        budget = Budget()
        natural = self._natural.copy()
        if fine.controlled_wall is not None:
            budget.add("control", self._sum(natural[fine.controlled_facets]), "control")
            natural[fine.controlled_facets] = 0
        elif (columns := fine.control.columns) is None:
            budget.add("control", self._sum(self._load), "control")
        else:
            inflows = columns.totals * self._control[:, 0]
            if isinstance(columns, Shapes):
                clamps = columns.parts.on_walls[:, columns.is_value] > 0
                inflows[columns.is_value] = summed(fine.comm, natural @ clamps)
                natural[clamps.nonzero()[0]] = 0
            budget.update(by_name(columns, inflows))
        for name, inflow in self._loads.inflows.items():
            budget.add(name, inflow, "source")
        for name, inflow in self._inner_terms().items():
            budget.add(name, inflow, "term")
        for name, facets in (walls or self._walls()).items():
            budget.add(name, self._sum(natural[facets]), "wall")
        if self._has_inside:
            budget.add("fixed nodes", self._inside, "Dirichlet")
        return budget

    def _inner_terms(self) -> dict[str, float]:
        """Return what the reaction and the flow put in, as far as the form has them."""
        terms = {}
        if self._sum(abs(self._reaction)):
            terms["reaction"] = -self._sum(self._reaction * self._state)
        if not self._fine.is_symmetric:
            terms["flow"] = -self._sum(self._operator.diffusion(self._state))
        own_form = self._fine.own_form
        if len(terms) == 2 and own_form is not None and not own_form.is_symmetric:
            return {
                "flow and reaction": sum(terms.values())
            }  # The matrix does not tell them apart.
        return terms

    def _walls(self) -> dict[str, Mask]:
        """Return the facets of each tagged wall by its name, and then any other facets."""
        hierarchy = self._fine.hierarchy
        if hierarchy.facet_tags is None:
            return {"walls": np.ones(len(self._natural), dtype=bool)}
        tags = self._fine.walls.of_blocks(hierarchy.facet_tags)
        named = reversed(hierarchy.names.items())
        names = {tag: name for name, (at, tag) in named if at == hierarchy.dimension - 1}
        present = sorted(present_tags(tags, hierarchy).tolist(), key=lambda tag: tag == UNTAGGED)
        walls: dict[str, Mask] = {}
        for tag in present:
            name = names.get(tag, "other walls" if tag == UNTAGGED else f"wall {tag}")
            walls[name] = walls.get(name, False) | (tags == tag)
        return walls
