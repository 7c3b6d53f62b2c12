"""The static sizes of the cohort scheme. Each distinct scheme is compiled once."""

from dataclasses import dataclass

from .quadrature import Rule, gauss


@dataclass(frozen=True)
class Scheme:
    """How finely one cell, and the history before it, are resolved.

    Attributes:
        order: Cohorts in a block, p. The error falls as the cell's width to the power 2p.
        blocks: Blocks of history that are kept, B.
        young: How many of the youngest blocks leave by the bunched rule.
        nodes: Nodes of the bunched rule.
        bunch: The power that crowds those nodes towards age 0.
        rough: Whether the older blocks leave by a mildly bunched rule too. After the narrow cells
            before a row, many of them are younger than the next cell is wide.
        prehistory: Whether the blocks reach back before the first row, to all ages.
    """

    order: int
    blocks: int
    young: int
    nodes: int
    bunch: int
    rough: bool
    prehistory: bool

    @property
    def cohorts(self) -> int:
        """Cohorts of one state: the stay that began at a known time, then the blocks."""
        return 1 + self.blocks * self.order

    @property
    def young_rule(self) -> Rule:
        return gauss(self.nodes, self.bunch)

    @property
    def old_rule(self) -> Rule:
        return gauss(2 * self.order, 2) if self.rough else gauss(self.order)

    @property
    def ages(self) -> int:
        """At how many ages one cell evaluates each law."""
        young, old = 1 + (self.young + 1) * self.order, (self.blocks - self.young) * self.order
        return young * (self.nodes + 2) + old * (len(self.old_rule.nodes) + 2)
