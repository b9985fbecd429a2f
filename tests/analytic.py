"""Problems in closed form with the interface of fbcontrol.Problem, for testing the optimisers."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import cho_factor, cho_solve


def derivative_of(function, x):
    """The Jacobian, exact to round-off, by complex steps."""
    return np.array([np.imag(function(x + 1e-100j * e)) * 1e100 for e in np.eye(x.size)]).T


class Analytic:
    """Minimise cost(x); `constraints` maps names to (function, lower, upper)."""

    remesh = 0.0
    units = 1.0

    def __init__(self, cost, initial, *, gradient=None, gram=None, bounds=None, constraints=None):
        self.function = cost
        self.gradient = gradient or (lambda x: derivative_of(cost, x))
        self.initial = np.array(initial, dtype=float)
        size = self.initial.size
        self.matrix = np.eye(size) if gram is None else gram
        self.inverse = cho_solve(cho_factor(self.matrix), np.eye(size))
        self.bounds = tuple(np.full(size, b, dtype=float) for b in bounds or (-np.inf, np.inf))
        self.controls = {"x": slice(None)}
        self.constraints = {
            name: SimpleNamespace(function=function, lower=lower, upper=upper)
            for name, (function, lower, upper) in (constraints or {}).items()
        }
        self.visited = []
        self.adjoints = 0
        self.latest = None

    def pack(self, controls):
        if isinstance(controls, dict):
            return np.concatenate([controls[name] for name in self.controls])
        return self.initial.copy() if controls is None else np.full(self.initial.size, controls)

    def unpack(self, flat):
        return {name: flat[part] for name, part in self.controls.items()}

    def gram(self, v):
        return self.matrix @ v

    def riesz(self, d):
        return self.inverse @ d

    def evaluate(self, flat, plan=None):
        self.visited.append(flat.copy())
        self.latest = None
        self.latest = Run(self, flat.copy())
        return self.latest


class Run:
    """The Evaluation of an Analytic problem. An old one repeats its sweep, as the real one does."""

    plan = None
    stale = False

    def __init__(self, problem, x):
        self.problem, self.controls, self.cost = problem, x, problem.function(x)
        self.constraints = {n: np.atleast_1d(c.function(x)) for n, c in problem.constraints.items()}

    def derivative(self, weights=None):
        self._revisit()
        self.problem.adjoints += 1
        return self._derivative(self.controls, weights)

    def hessian(self, direction, weights=None, curvatures=None):
        self._revisit()
        x, units = self.controls, self.problem.units
        h = 1e-5 * (np.abs(x / units).max() or 1.0) / np.abs(direction / units).max()
        ahead, behind = (self._derivative(x + t * direction, weights) for t in (h, -h))
        action = (ahead - behind) / (2 * h)
        for name, curvature in (curvatures or {}).items():
            jacobian = self._jacobian(name, x)
            action += jacobian.T @ (curvature * (jacobian @ direction))
        return action

    def jacobian(self):
        self._revisit()
        return {name: self._jacobian(name, self.controls) for name in self.constraints}

    def _jacobian(self, name, x):
        return np.atleast_2d(derivative_of(self.problem.constraints[name].function, x))

    def _derivative(self, x, weights):
        terms = (w @ self._jacobian(name, x) for name, w in (weights or {}).items())
        return self.problem.gradient(x) + sum(terms)

    def _revisit(self):
        if self.problem.latest is not self:
            self.problem.visited.append(self.controls)
            self.problem.latest = self


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def tracking(n, smoothing=0.0, **options):
    """Steer -y'' = x towards a wave, with P1 elements, in the L² or an H¹ inner product."""
    h = 1 / (n + 1)
    neighbours = np.eye(n, k=1) + np.eye(n, k=-1)
    mass, stiffness = h / 6 * (4 * np.eye(n) + neighbours), (2 * np.eye(n) - neighbours) / h
    gram = mass + smoothing * stiffness
    solve = np.linalg.solve(stiffness, mass)
    points = h * np.arange(1, n + 1)
    target = np.sin(2 * np.pi * points) + points
    matrix, load = solve.T @ mass @ solve + 1e-5 * gram, solve.T @ mass @ target
    problem = Analytic(
        lambda x: 0.5 * x @ matrix @ x - load @ x + 0.5 * target @ mass @ target,
        np.zeros(n),
        gradient=lambda x: matrix @ x - load,
        gram=gram,
        **options,
    )
    problem.solve, problem.quadratic, problem.load = solve, matrix, load
    return problem
