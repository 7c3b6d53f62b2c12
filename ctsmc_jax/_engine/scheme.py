"""The static sizes of the cohort scheme. Each distinct scheme is compiled once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """How finely one cell, and the history before it, are resolved.

    Attributes:
        order: Cohorts in a block, p. The error falls as the cell's width to the power 2p.
        blocks: Blocks of history that are kept, B.
        young: How many of the youngest blocks leave by the bunched rule.
        nodes: Nodes of the bunched rule.
        bunch: The power that crowds those nodes towards age 0.
        prehistory: Whether the blocks reach back before the first row, to all ages.
    """

    order: int
    blocks: int
    young: int
    nodes: int
    bunch: int
    prehistory: bool = False

    @property
    def cohorts(self) -> int:
        """Cohorts of one state: the stay that began at a known time, then the blocks."""
        return 1 + self.blocks * self.order

    @property
    def ages(self) -> int:
        """At how many ages one cell evaluates each law."""
        young = 1 + self.young * self.order
        return (young + self.order) * (self.nodes + 2) + (self.cohorts - young) * (self.order + 2)
