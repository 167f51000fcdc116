"""The test problems of the five papers.

>>> from jaxqn import problems
>>> wood = problems.get("wood")
>>> print(wood.n, round(float(wood.fun(wood.x0))), wood.minima[0].x)
4 19192 [1. 1. 1. 1.]
"""

from jaxqn.problems.catalog import NAMES, Minimum, Problem, get
from jaxqn.problems.suites import SUITES, suite

__all__ = ["NAMES", "SUITES", "Minimum", "Problem", "get", "suite"]
