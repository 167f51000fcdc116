"""The parts from which a `jaxqn.Method` is made. docs/methods.md gives their formulas."""

from jaxqn.methods.betas import BETAS
from jaxqn.methods.bfgs import BFGS, MBFGS, CautiousBFGS, YuanBFGS
from jaxqn.methods.broyden import DFP, Broyden, SelfScaledBFGS, SelfScaledBroyden
from jaxqn.methods.dense import Correction, DenseUpdate, Secant
from jaxqn.methods.directions import (
    BetaHybrid,
    ConjugateGradient,
    Hybrid,
    QuasiNewton,
    SteepestDescentHybrid,
)
from jaxqn.methods.lbfgs import LBFGS, NoUpdate
from jaxqn.methods.named import NAMES, get
from jaxqn.methods.parts import Direction, Line, LineSearch, Move, Point, Trial, Update, Verdict
from jaxqn.methods.searches import Armijo, FixedStep, Goldstein
from jaxqn.methods.sr1 import SR1
from jaxqn.methods.wolfe import Wolfe

__all__ = [
    "BETAS", "BFGS", "DFP", "LBFGS", "MBFGS", "NAMES", "SR1", "Armijo", "BetaHybrid", "Broyden",
    "CautiousBFGS", "ConjugateGradient", "Correction", "DenseUpdate", "Direction", "FixedStep",
    "Goldstein", "Hybrid", "Line", "LineSearch", "Move", "NoUpdate", "Point", "QuasiNewton",
    "Secant", "SelfScaledBFGS", "SelfScaledBroyden", "SteepestDescentHybrid", "Trial", "Update",
    "Verdict", "Wolfe", "YuanBFGS", "get",
]  # fmt: skip
