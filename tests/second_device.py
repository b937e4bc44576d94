"""A stand-in for a GPU: the torch device "second", which computes on the CPU but keeps a GPU's rules.

Its tensors do not mix with the CPU's, do not turn into NumPy arrays, and need a generator of their own. It counts
operations and host synchronisations. It says nothing about a real GPU's speed, and each operation is slow.

    @on_second_device
    def test_something(device):
        with counting() as counts:
            answer = problem.regret(z, y.to(device))
        assert answer.device == device and counts.synchronisations.total() < 10

Torch cannot forget a device, so such tests run in one worker process. They may be parametrised, and take any fixture
that pickles. A script can call `install()` instead.
"""

import atexit
import functools
import inspect
import multiprocessing
import runpy
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

NAME = "second"
_HostGenerator = torch.Generator
_COPIES = {"_to_copy", "copy_", "to"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITING = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


@dataclass
class Counts:
    """By the line of torchcredo that caused them."""

    operations: Counter = field(default_factory=Counter)
    synchronisations: Counter = field(default_factory=Counter)


_open_counts = []


@contextmanager
def counting():
    _open_counts.append(Counts())
    try:
        yield _open_counts[-1]
    finally:
        _open_counts.pop()


def on_second_device(test):
    """Run a test in the worker process, with the stand-in as its argument `device`."""

    @functools.wraps(test)
    def in_worker(**arguments):
        _worker().submit(_run_test, inspect.getfile(test), test.__name__, arguments).result()

    signature = inspect.signature(test)
    others = [parameter for name, parameter in signature.parameters.items() if name != "device"]
    in_worker.__signature__ = signature.replace(parameters=others)
    return in_worker


@functools.cache
def install():
    """Add the device to this process for good, before any backward pass has run. Gives the device."""
    from torch.utils import backend_registration

    class Backend(backend_registration._DummyBackendModule):
        default_generators = (_default_generator,)

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

        def manual_seed_all(self, seed):
            _default_generator.manual_seed(seed)

    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch.Generator = _Generator
    torch.tensor = _made_on_host(torch.tensor)
    torch.as_tensor = _made_on_host(torch.as_tensor)
    _Placement().__enter__()
    return torch.device(NAME, 0)


class _Generator(_HostGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._place = torch.device(device)

    @property
    def device(self):
        return self._place


_default_generator = _HostGenerator()


class _Remote(torch.Tensor):
    """Claims to be on the second device, and keeps its values in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        remote = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        remote.host = host
        return remote

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    def __repr__(self):
        return f"{self.host!r} on {NAME}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    # Torch builds tensors from Python values below the dispatcher, where this device has no memory.

    def __getitem__(self, index):
        return super().__getitem__(_lists_as_tensors(index))

    def __setitem__(self, index, value):
        if isinstance(value, int | float):
            value = torch.tensor(value, dtype=self.dtype, device="cpu")
        super().__setitem__(_lists_as_tensors(index), value)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=self.device)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {NAME} is no NumPy array. Copy it to the host first.")
        return self.detach().cpu().numpy()


class _Placement(TorchDispatchMode):
    """Sees the calls that make a tensor on the device from none that is there."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _dispatch(operator, args, kwargs):
    tensors = list(_tensors_in([*args, *kwargs.values()]))
    reads = any(isinstance(tensor, _Remote) for tensor in tensors)
    target = kwargs.get("device")
    writes = reads if target is None else torch.device(target).type == NAME
    if not reads and not writes:
        return operator(*args, **kwargs)
    name = operator.overloadpacket.__name__
    if reads and name not in _COPIES:
        _refuse_mixing(name, args, tensors)
    _count(operator, name, args, leaves_device=reads and not writes)

    host_args = _each_tensor(_on_host, args)
    host_kwargs = {key: _each_tensor(_on_host, value) for key, value in kwargs.items()}
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    if _takes_generator(operator) and host_kwargs.get("generator") is None:
        host_kwargs["generator"] = _default_generator
    result = operator(*host_args, **host_kwargs)

    if torch.Tag.inplace_view in operator.tags:
        return return_and_correct_aliasing(operator, args, kwargs, _Remote(result))
    if operator._schema.is_mutable:
        given = {id(tensor.host): tensor for tensor in tensors if isinstance(tensor, _Remote)}
        return _each_tensor(lambda host: given.get(id(host), host), result)
    return _each_tensor(_Remote, result) if writes else result


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _each_tensor(function, value):
    if type(value) in (list, tuple):
        return type(value)([_each_tensor(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _on_host(tensor):
    return tensor.host if isinstance(tensor, _Remote) else tensor


@functools.cache
def _takes_generator(operator):
    return any(argument.name == "generator" for argument in operator._schema.arguments)


def _refuse_mixing(name, args, tensors):
    """As on a GPU, scalars may stay on the host, and so may the indices into a tensor on the device."""
    if name in _INDEXING and isinstance(args[0], _Remote):
        tensors = [value for value in args[2:3] if isinstance(value, torch.Tensor)]
    if any(tensor.ndim and not isinstance(tensor, _Remote) for tensor in tensors):
        raise RuntimeError(f"{name} got tensors on both {NAME}:0 and the cpu, at {_caller()}.")


def _count(operator, name, args, *, leaves_device):
    if not _open_counts:
        return
    if name in _INDEXING:
        waits = any(index is not None and index.dtype == torch.bool for index in args[1])
    elif name == "copy_":
        waits = not isinstance(args[0], _Remote)
    else:
        waits = leaves_device or name in ("item", "is_nonzero") or not _WAITING.isdisjoint(operator.tags)
    computes = not operator.is_view and "empty" not in name and name not in ("_unsafe_view", "_local_scalar_dense")
    for counts in _open_counts:
        counts.synchronisations.update([_caller()] * waits)
        counts.operations.update([_caller()] * computes)


def _caller():
    frame = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torchcredo"):
            return f"{module}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside torchcredo"


def _made_on_host(factory):
    @functools.wraps(factory)
    def make(data, *args, device=None, **options):
        if device is None or torch.device(device).type != NAME:
            return factory(data, *args, device=device, **options)
        requires_grad = options.pop("requires_grad", False)
        moved = factory(data, *args, **options).to(device)
        return moved.requires_grad_() if requires_grad else moved

    return make


def _lists_as_tensors(index):
    if isinstance(index, tuple):
        return tuple(_lists_as_tensors(part) for part in index)
    if isinstance(index, list):
        return torch.tensor(index, device="cpu") if index else torch.zeros(0, dtype=torch.long, device="cpu")
    return index


@functools.cache
def _worker():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=install)
    atexit.register(pool.shutdown)
    return pool


_names_in = functools.cache(runpy.run_path)


def _run_test(path, name, arguments):
    from torchcredo import CredoWarning

    with warnings.catch_warnings(action="error", category=CredoWarning):
        _names_in(path)[name].__wrapped__(device=install(), **arguments)
