"""The two products of a layer, by the fastest library at hand."""

from weakref import WeakKeyDictionary

from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.operators.matrix_free import Map
from unfolded_sbl.operators.packed import Packed as Product

_products: WeakKeyDictionary[Transform, tuple[Map, Map]] = WeakKeyDictionary()


def products_of(transform: Transform) -> tuple[Map, Map]:
    """`transform.forward` and `transform.adjoint`, or faster equals."""
    if not isinstance(transform, DenseTransform):
        return transform.forward, transform.adjoint
    if transform not in _products:
        _products[transform] = Product(transform.Phi.T), Product(transform.Phi.conj())
    return _products[transform]
