"""What a stored file may hold: for each type's name in the file, its class and its fields.

A name or field here is part of the format, and a class's own name is not. A class's fields are
matched to the stored ones by their order.
"""

from typing import NamedTuple

from jnis import format1
from jnis.automatic import frames, proposal, tree, triangular
from jnis.automatic.candidates import base, cells, maps, plain, polynomial, products, radial
from jnis.distributions import (
    affine,
    box,
    copula,
    derived,
    elementary,
    incomplete,
    independent,
    mixture,
    normal,
)
from jnis.distributions.partition import Partition
from jnis.distributions.partition_axis import Axis
from jnis.polygon.lbfp import LBFP
from jnis.polygon.low_rank import LowRankPolygon
from jnis.pytree import Node
from jnis.rare import crossing, lines


class Stored(NamedTuple):
    """A type of the format."""

    kind: type[Node]
    fields: str  # with spaces between them


TYPES = {
    "Uniform": Stored(elementary.Uniform, "low high"),
    "Exponential": Stored(elementary.Exponential, "rate"),
    "Weibull": Stored(elementary.Weibull, "shape scale"),
    "Gumbel": Stored(elementary.Gumbel, "loc scale"),
    "Cauchy": Stored(elementary.Cauchy, "loc scale"),
    "HalfCauchy": Stored(elementary.HalfCauchy, "scale"),
    "Gamma": Stored(incomplete.Gamma, "shape rate"),
    "Beta": Stored(incomplete.Beta, "a b"),
    "StudentT": Stored(incomplete.StudentT, "df loc scale"),
    "Normal": Stored(normal.Normal, "mean std factor"),
    "LogNormal": Stored(normal.LogNormal, "mean std"),
    "TruncatedNormal": Stored(normal.TruncatedNormal, "mean std low high"),
    "Affine": Stored(affine.Affine, "base shift factor"),
    "Independent": Stored(independent.Independent, "parts"),
    "Constant": Stored(independent.Constant, "value"),
    "NormalCopula": Stored(copula.NormalCopula, "marginals scores"),
    "MultivariateT": Stored(derived.MultivariateT, "steps frame"),
    "Folded": Stored(derived.Folded, "base"),
    "Mixture": Stored(mixture.Mixture, "components weights"),
    "LBFP": Stored(LBFP, "knots marginals areas"),
    "Partition": Stored(Partition, "axes masses"),
    "Axis": Stored(Axis, "edges limits shape scale"),
    "Box": Stored(box.Box, "start end unit reach"),
    "Flat": Stored(box.Flat, "start end unit reach centre hints"),
    "AdaptedProposal": Stored(proposal.AdaptedProposal, "base choice"),
    "Frames": Stored(frames.Frames, "mean root inverse log_det"),
    "Plain": Stored(plain.Plain, ""),
    "Defended": Stored(base.Defended, "inner share"),
    "Chosen": Stored(base.Chosen, "members index"),
    "Polynomial": Stored(polynomial.Polynomial, "cores"),
    "LowRankPolygon": Stored(LowRankPolygon, "knots heights areas weights"),
    "FramedPolygon": Stored(products.FramedPolygon, "frame polygon"),
    "Radial": Stored(radial.Radial, "centre log_radius"),
    "TriangularMap": Stored(triangular.TriangularMap, "frame shift stretch log_heights"),
    "Maps": Stored(maps.Maps, "maps weights widening padding"),
    "Tree": Stored(tree.Tree, "low width axis first"),
    "Chart": Stored(cells.Chart, "frame widening"),
    "Cells": Stored(cells.Cells, "chart tree masses log_unit series residuals"),
    "Lines": Stored(lines.Lines, "directions distances slopes log_masses maps"),
    "Crossing": Stored(crossing.Crossing, "points lines lined"),
    # What was read from format 1 can be saved again.
    "BentFrames": Stored(format1.BentFrames, "mean root inverse log_det lean bend"),
    "FullGrid": Stored(format1.FullGrid, "polygon"),
    "Modes": Stored(format1.Modes, "polygons weights"),
    "NormalMixture": Stored(format1.NormalMixture, "frames weights"),
}
NAMES = {stored.kind: name for name, stored in TYPES.items()}
# These two differ only in how they are fitted.
NAMES |= dict.fromkeys((products.Product, products.PrincipalProduct), "FramedPolygon")
