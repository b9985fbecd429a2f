"""Elements as plain data that JSON can hold, and back."""

from typing import Any

import basix
import basix.ufl
import numpy as np

from fbcontrol.domain.spaces import Element

_NUMBERS = ("interpolation_nderivs", "discontinuous", "embedded_subdegree", "embedded_superdegree")
_KINDS = {
    "map_type": basix.MapType,
    "sobolev_space": basix.SobolevSpace,
    "polyset_type": basix.PolysetType,
}


def described(element: Element) -> dict[str, Any]:
    """All that defines an element, but for its cell."""
    if element.is_mixed:
        return {"kind": "mixed", "parts": [described(part) for part in element.sub_elements]}
    if element.is_real:
        return {"kind": "real", "shape": element.reference_value_shape}
    if element.sub_elements:
        part, shape = described(element.sub_elements[0]), element.reference_value_shape
        return {"kind": "blocked", "part": part, "shape": shape, "symmetric": element.is_symmetric}
    if element.is_quadrature:
        points, weights = map(_flat, element.custom_quadrature())
        return {"kind": "quadrature", "points": points, "weights": weights}
    own = element.basix_element
    if own.family != basix.ElementFamily.custom:
        variants = [own.lagrange_variant.name, own.dpc_variant.name, own.discontinuous]
        return {
            "kind": "basix",
            "family": own.family.name,
            "degree": own.degree,
            "variants": variants,
        }
    return {
        "kind": "custom",
        "shape": list(own.value_shape),
        "wcoeffs": _flat(own.wcoeffs),
        **{key: [[_flat(a) for a in row] for row in getattr(own, key)] for key in ("x", "M")},
        **{key: getattr(own, key) for key in _NUMBERS},
        **{key: getattr(own, key).name for key in _KINDS},
    }


def rebuilt(data: dict[str, Any], cell: str) -> Element:
    """The inverse of `described`."""
    match data["kind"]:
        case "mixed":
            return basix.ufl.mixed_element([rebuilt(part, cell) for part in data["parts"]])
        case "real":
            return basix.ufl.real_element(cell, tuple(data["shape"]))
        case "blocked":
            part = rebuilt(data["part"], cell)
            return basix.ufl.blocked_element(part, tuple(data["shape"]), data["symmetric"] or None)
        case "quadrature":
            points, weights = _array(data["points"]), _array(data["weights"])
            return basix.ufl.quadrature_element(cell, points=points, weights=weights)
        case "basix":
            lagrange, dpc, discontinuous = data["variants"]
            variants = basix.LagrangeVariant[lagrange], basix.DPCVariant[dpc], discontinuous
            family = basix.ElementFamily[data["family"]]
            return basix.ufl.element(family, cell, data["degree"], *variants)
    x, M = ([[_array(a) for a in row] for row in data[key]] for key in ("x", "M"))
    rest = {key: data[key] for key in _NUMBERS} | {k: kind[data[k]] for k, kind in _KINDS.items()}
    wcoeffs = _array(data["wcoeffs"])
    return basix.ufl.custom_element(basix.CellType[cell], data["shape"], wcoeffs, x, M, **rest)


def _flat(array: np.ndarray) -> list[Any]:
    return [array.shape, array.ravel().tolist()]


def _array(flat: list[Any]) -> np.ndarray:
    return np.array(flat[1], dtype=float).reshape(flat[0])
