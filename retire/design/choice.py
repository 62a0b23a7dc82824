"""Picks the design that suits a problem."""

from retire.design.absorbed import AbsorbedDesign
from retire.design.dense import DenseDesign
from retire.design.matrices import is_sparse
from retire.design.problem import Problem
from retire.design.sparse import SparseDesign


def design_for(
    problem: Problem, orthonormal: bool = False
) -> AbsorbedDesign | DenseDesign | SparseDesign:
    """It raises `CollinearColumns`. Only a dense design can be made `orthonormal`."""
    if problem.levels:
        return AbsorbedDesign(problem)
    problem = problem if orthonormal else problem.compacted()
    return SparseDesign(problem) if is_sparse(problem.exog) else DenseDesign(problem, orthonormal)
