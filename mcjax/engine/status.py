"""Failure as a value, so that it survives `jit` and `vmap`."""

from enum import IntEnum


class Status(IntEnum):
    """How a fit ended, ordered by severity: `maximum` of two statuses keeps the worse.

    OK, OUT_OF_RANGE and BOUNDARY come with an estimate, and the later codes do not. For a `fit`
    that is not traced, `Status(int(fit.status)).message` explains its code.
    """

    OK = 0
    OUT_OF_RANGE = 1
    BOUNDARY = 2
    SINGULAR = 3
    NOT_CONVERGED = 4
    NO_SOLUTION = 5
    INVALID_INPUT = 6

    @property
    def label(self) -> str:
        """One of the four public statuses. The codes from SINGULAR on leave no estimate."""
        return self.name.lower() if self <= Status.BOUNDARY else "no_solution"

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "",
    Status.OUT_OF_RANGE: "The equations have a solution, but a rate in it is no probability.",
    Status.BOUNDARY: (
        "The estimate lies on the edge of the parameter space, where standard errors and Wald "
        "intervals are unreliable."
    ),
    Status.SINGULAR: (
        "The Jacobian or the covariance of the moments is singular, so the data do not identify "
        "every parameter."
    ),
    Status.NOT_CONVERGED: "The search did not converge.",
    Status.NO_SOLUTION: "The moment equations have no solution on these data.",
    Status.INVALID_INPUT: (
        "Traced input failed a check. Call the function outside jit, vmap and grad to see which."
    ),
}
