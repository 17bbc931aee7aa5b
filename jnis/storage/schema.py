"""What a stored file may hold: for each type's name in the file, its class and its fields.

A name or field here is part of the format, and a class's own name is not. A class's fields are
matched to the stored ones by their order.
"""

from typing import NamedTuple

from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.proposals import base, cells, conditional, frames, maps, product, turned
from jnis.core.pytree import Node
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
    triangular,
)
from jnis.distributions.partition import Partition
from jnis.distributions.partition_axis import Axis
from jnis.polygon.lbfp import LBFP
from jnis.rare import crossing, lines, planes, radial, shared
from jnis.storage.retired import cells as tree_cells
from jnis.storage.retired import choices, format1, polygons
from jnis.storage.retired import lines as mapped_lines
from jnis.storage.retired import maps as score_maps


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
    "StudentCopula": Stored(copula.StudentCopula, "marginals scores"),
    "Triangular": Stored(triangular.Triangular, "low mode high"),
    "MultivariateT": Stored(derived.MultivariateT, "steps frame"),
    "Folded": Stored(derived.Folded, "base"),
    "Mixture": Stored(mixture.Mixture, "components weights"),
    "LBFP": Stored(LBFP, "knots marginals areas"),
    "Partition": Stored(Partition, "axes masses"),
    "Axis": Stored(Axis, "edges limits shape scale"),
    "Box": Stored(box.Box, "start end unit reach bend"),
    "Flat": Stored(box.Flat, "start end unit reach bend centre hints"),
    "AdaptedProposal": Stored(AdaptedProposal, "base choice"),
    "Frames": Stored(frames.Frame, "mean root inverse log_det"),
    "Wide": Stored(base.Wide, "spread"),
    "Either": Stored(base.Either, "first second is_first"),
    "PolygonMap": Stored(maps.TriangularMap, "frame coefficients heights"),
    "PolygonMaps": Stored(maps.Maps, "maps weights count floor plain plain_share evenness box"),
    "CellList": Stored(cells.Cells, "chart low width ends series residual_ends"),
    "Conditional": Stored(
        conditional.Conditional, "order leaders standard shift stretch skews mixing"
    ),
    "Product": Stored(product.Product, "slopes widening"),
    "Rotation": Stored(turned.Rotation, "mirrors coupling signs"),
    "Turned": Stored(turned.Turned, "rotation first"),
    "Planes": Stored(planes.Planes, "directions distances weights"),
    "SharedPolygon": Stored(shared.Shared, "heights apart means log_scales usual uniforms"),
    "NormalLines": Stored(lines.Lines, "directions distances slopes log_masses frames turns"),
    "LogisticRadial": Stored(radial.Radial, "centre scale"),
    "LinesOrPoints": Stored(crossing.Crossing, "points lines lined"),
}
# Only files of formats 1 and 2 bring these. What was read from one can be saved again.
RETIRED = {
    "Plain": Stored(choices.Plain, ""),
    "Defended": Stored(choices.Defended, "inner share"),
    "Chosen": Stored(choices.Chosen, "members index"),
    "Polynomial": Stored(choices.Polynomial, "cores"),
    "LowRankPolygon": Stored(polygons.LowRankPolygon, "knots heights areas weights"),
    "FramedPolygon": Stored(polygons.FramedPolygon, "frame polygon"),
    "Radial": Stored(polygons.Radial, "centre log_radius"),
    "TriangularMap": Stored(score_maps.TriangularMap, "frame shift stretch log_heights"),
    "Maps": Stored(score_maps.Maps, "maps weights widening padding"),
    "Tree": Stored(tree_cells.Tree, "low width axis first"),
    "Chart": Stored(tree_cells.Chart, "frame widening"),
    "Cells": Stored(tree_cells.Cells, "chart tree masses log_unit series residuals"),
    "Lines": Stored(mapped_lines.Lines, "directions distances slopes log_masses maps"),
    "Crossing": Stored(mapped_lines.Crossing, "points lines lined"),
    "BentFrames": Stored(format1.BentFrames, "mean root inverse log_det lean bend"),
    "FullGrid": Stored(format1.FullGrid, "polygon"),
    "Modes": Stored(format1.Modes, "polygons weights"),
    "NormalMixture": Stored(format1.NormalMixture, "frames weights"),
}
TYPES |= RETIRED
NAMES = {stored.kind: name for name, stored in TYPES.items()}
# The fields that each format added to earlier types, and what they stand for in older files.
ADDED = {3: {"Box": {"bend": None}, "Flat": {"bend": None}}, 4: {"NormalLines": {"turns": None}}}
