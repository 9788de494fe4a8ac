"""A device that is not the CPU, made of CPU tensors. It refuses mixed operands and counts the host's waits for it.

Importing this registers the device with torch for good, so it needs a process of its own.
"""

from collections import Counter
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

waits = Counter()
aten = torch.ops.aten
_COPIES = (aten._to_copy.default, aten.copy_.default)
_INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)

_backend = _DummyBackendModule()
_backend.synchronize = lambda: waits.update(["synchronize"])
_backend.manual_seed = lambda seed: None
_backend.get_amp_supported_dtype = lambda: [torch.bfloat16]
_setup_privateuseone_for_python_backend("elsewhere", _backend)
torch.__future__.set_swap_module_params_on_conversion(True)  # keeps tied weights tied
DEVICE = torch.device("elsewhere", 0)


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        wrapper = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)
        wrapper.inner = inner
        return wrapper

    def __reduce_ex__(self, protocol):
        return self.inner.__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), options=None):
        options = options or {}
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        on_host = [tensor for tensor in tensors if not isinstance(tensor, cls) and tensor.ndim]
        # As with CUDA, a scalar may be on the host, and so may the indices into a tensor that is not.
        may_mix = operator in _COPIES or (operator in _INDEXING and isinstance(arguments[0], cls))
        is_written_on_host = operator._schema.is_mutable and type(tree_leaves(arguments)[0]) is not cls
        if (on_host or is_written_on_host) and not may_mix:
            raise RuntimeError(f"{operator} got tensors on two devices")
        stays = options.get("device", DEVICE).type == DEVICE.type
        has_mask = operator not in _INDEXING or any(tensor.dtype == torch.bool for tensor in tensors[1:])
        is_read = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags) and has_mask
        if is_read or not stays or (on_host and not options.get("non_blocking")):
            waits[str(operator)] += 1
        plain_arguments, plain_options = tree_map_only(cls, lambda tensor: tensor.inner, (arguments, options))
        result = operator(*plain_arguments, **plain_options | ({"device": "cpu"} if "device" in options else {}))
        if not stays or result is None or is_written_on_host:
            return result
        return return_and_correct_aliasing(operator, arguments, options, tree_map_only(torch.Tensor, cls, result))


class Factories(TorchDispatchMode):
    """Makes tensors on the device, and moves them there."""

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if (options or {}).get("device", SimpleNamespace(type="")).type != DEVICE.type or types:
            return operator(*arguments, **options or {})
        if operator in _COPIES and not options.get("non_blocking"):
            waits["copy to the device"] += 1
        return Elsewhere(operator(*arguments, **options | {"device": "cpu"}))


class Literals(TorchFunctionMode):
    """`torch.tensor` goes past the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function in (torch.tensor, torch.as_tensor) and DEVICE.type in str(options.get("device")):
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        return function(*arguments, **options)
