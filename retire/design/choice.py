"""The kinds of design, and the one that suits a problem."""

from retire.design.absorbed.design import AbsorbedDesign
from retire.design.dense import DenseDesign
from retire.design.interface import Design
from retire.design.partitioned.design import PartitionedDesign
from retire.design.problem import Problem
from retire.design.sparse import SparseDesign

# The last that suits a problem serves it.
DESIGNS: dict[str, type[Design]] = {
    "dense": DenseDesign,
    "sparse": SparseDesign,
    "absorbed": AbsorbedDesign,
    "Dask": PartitionedDesign,
}


def design_name(problem: Problem) -> str:
    return next(name for name in reversed(DESIGNS) if DESIGNS[name].suits(problem))


def design_for(problem: Problem, orthonormal: bool = False) -> Design:
    """It raises `CollinearColumns`. An `orthonormal` one takes `Need.DENSE`."""
    if orthonormal:
        return DenseDesign(problem, orthonormal)
    problem = problem.compacted()
    return DESIGNS[design_name(problem)](problem)


def redundant_columns(problem: Problem) -> list[int]:
    return DESIGNS[design_name(problem)].redundant_columns(problem)
