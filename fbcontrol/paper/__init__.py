"""The adjoint systems of J. Marburger, arXiv:1212.3789, for comparison with the exact adjoint.

They do not give the derivative of the cost; see docs/method.md. The engine does not use them.
"""

from fbcontrol.paper.problem import PaperProblem
from fbcontrol.paper.stefan import StefanAdjoint
from fbcontrol.paper.tank import TankAdjoint

__all__ = ["PaperProblem", "StefanAdjoint", "TankAdjoint"]
