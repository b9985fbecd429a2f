"""Curve the cells of any mesh."""

from dolfinx.mesh import Mesh

from fbcontrol.domain.domain import Domain
from fbcontrol.errors import on_root


def curved(domain: Domain | Mesh) -> Domain:
    """The domain with cells of degree 2, bent to the smooth boundaries that its vertices lie on.

    A bend of over 35° stays a corner. A domain whose cells are curved already is only copied.
    """
    from fbcontrol.remesh.curving import bent  # It loads SciPy.

    if not isinstance(domain, Domain):
        domain = Domain(domain)
    if domain.degree > 1:
        return domain.copy()
    mesh = domain.gather()
    return Domain.from_data(on_root(domain.comm, lambda: bent(mesh)), domain.comm)
