"""A stand-in for an accelerator without double precision, such as Apple's MPS.

It borrows the name of the meta device, and computes on the CPU behind it.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
# As on a real device, these take indices that are on the CPU.
BY_INDEX = (torch.ops.aten.index.Tensor, torch.ops.aten.index_put_.default)


class OnDevice(torch.Tensor):
    is_meta = False

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), dtype=values.dtype, device=DEVICE
        )
        tensor.values_on_cpu = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        assert force, "a tensor on a device must be copied to become an array"
        return self.cpu().numpy(force=True)

    def conj(self):  # the wrapper cannot carry torch's lazy flag
        return self.conj_physical()

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise RuntimeError("use this tensor inside `with single_precision_device()`")


@contextmanager
def single_precision_device():
    """Inside this block, `tensor.to(DEVICE)` moves to the stand-in."""
    # Layers share parameters, and would each get a copy if a move replaced them.
    before = torch.__future__.get_swap_module_params_on_conversion()
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        with _FromData(), _Dispatch():
            yield
    finally:
        torch.__future__.set_swap_module_params_on_conversion(before)


class _FromData(TorchFunctionMode):
    """These constructors would make a true meta tensor, and lose their numbers."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], OnDevice):
            return arguments[0].values_on_cpu.new_tensor(*arguments[1:], **options).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and options.get("device") == DEVICE:
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        return function(*arguments, **options)


class _Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        by_index = function in BY_INDEX and isinstance(arguments[0], OnDevice)
        checked = (arguments[0], *arguments[2:]) if by_index else arguments
        tensors = [leaf for leaf in tree_leaves((checked, options)) if torch.is_tensor(leaf)]
        places = {isinstance(t, OnDevice) for t in tensors if t.ndim or isinstance(t, OnDevice)}
        if len(places) > 1 and function is not torch.ops.aten.copy_.default:
            raise RuntimeError(f"{function} got tensors on two devices")
        stays = True in places
        if options.get("device") is not None:
            stays, options["device"] = options["device"] == DEVICE, torch.device("cpu")
        plain, options = tree_map_only(OnDevice, lambda t: t.values_on_cpu, (arguments, options))
        result = function(*plain, **options)
        if plain and result is plain[0]:
            return arguments[0]
        return tree_map_only(torch.Tensor, OnDevice, result) if stays else result
