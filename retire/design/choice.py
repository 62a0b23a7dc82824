"""Picks the design that suits a problem."""

from retire.design.absorbed import AbsorbedDesign
from retire.design.dense import DenseDesign
from retire.design.interface import Design
from retire.design.matrices import is_sparse
from retire.design.partitioned.design import PartitionedDesign
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.problem import Problem
from retire.design.sparse import SparseDesign


def design_for(problem: Problem, orthonormal: bool = False) -> Design:
    """It raises `CollinearColumns`. Only a dense design can be made `orthonormal`."""
    if isinstance(problem, PartitionedProblem):
        return PartitionedDesign(problem)
    return local_design_for(problem, orthonormal)


def local_design_for(
    problem: Problem, orthonormal: bool = False
) -> AbsorbedDesign | DenseDesign | SparseDesign:
    if problem.levels:
        return AbsorbedDesign(problem)
    problem = problem if orthonormal else problem.compacted()
    return SparseDesign(problem) if is_sparse(problem.exog) else DenseDesign(problem, orthonormal)
