"""The one way in for a public call's arrays, be they NumPy's, masked, xarray's or Dask's.

A `Cube` has its axes in the library's order, and loads only the part that is asked for.
"""

import itertools
import math
import tempfile
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch import blocks, labels
from tilewatch.arrays import Dates, Days, Floats, Integers, as_days, as_floats
from tilewatch.blocks import Blocks, Shape, Window
from tilewatch.compositing.variables import VARIABLES, misfit
from tilewatch.errors import InputError

# A dict of cubes, or an xarray.Dataset.
Bands = Mapping[Any, ArrayLike]
_CHECKED = 100_000  # values of a band, which show its unit


@dataclass(frozen=True)
class Cube:
    """`data` is as it was stored. `source` is the DataArray that it came from, and `dims` are its names."""

    name: str
    data: Any
    source: Any = None
    dims: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, values: Any, name: str, ndim: int | None = None, timed: bool = True) -> "Cube":
        """With `ndim`, it must have so many axes. Unless it is `timed`, it need have none for time."""
        if hasattr(values, "data_vars"):
            raise InputError(f'{name} must be one array, not a Dataset: pick a variable, as in data["ndvi"]')
        if labels.has_names(values):
            cube = cls._named(values, name, ndim, timed)
        elif labels.is_labelled(values):
            cube = cls(name, values.data, values)
        else:
            cube = cls(name, values if hasattr(values, "dask") else _in_memory(values, name))
        if ndim is not None and len(cube.shape) != ndim:
            axes = {1: "(time)", 2: "(row, column)", 3: "(time, row, column)"}[ndim]
            named = f", with the dimensions {cube.dims}" * bool(cube.dims)
            raise InputError(f"{name} must be {axes}, but its shape is {cube.shape}{named}")
        return cube

    @classmethod
    def _named(cls, array: Any, name: str, ndim: int | None, timed: bool) -> "Cube":
        roles = {dim: labels.role(array, dim) for dim in array.dims}
        spare = [dim for dim, own in roles.items() if own is None or (own == "time" and not timed)]
        for dim in spare:  # such as the one "band" of each file in a stack
            if ndim is not None and len(roles) > ndim and array.sizes[dim] == 1:
                array = array.squeeze(dim, drop=True)
                del roles[dim]
        dims = labels.ordered(roles, name, timed)
        data = array.transpose(*dims).data
        if ndim == 3 and len(dims) == 2 and roles[dims[1]] is None:  # scattered points
            return cls(name, data[:, None], array, (dims[0], None, dims[1]))
        return cls(name, data, array, tuple(dims))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def plane(self) -> Shape:
        """The last two axes of its pixels, along which it is cut."""
        rows, columns = (1, 1, *self.shape[1:])[-2:]
        return rows, columns

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.plane, blocks.BLOCK_SIZE)

    def read(self, *index: int | slice | Integers) -> Floats:
        """A new array of physical values, with NaN for whatever is masked, fill or infinite."""
        stored = self.data[index] if index else self.data
        return self.decoded(stored.compute() if hasattr(stored, "dask") else stored)

    def decoded(self, stored: Any) -> Floats:
        return (
            as_floats(stored, self.name)
            if self.source is None
            else labels.decoded(stored, self.source, self.name)
        )

    def series(self, window: Window) -> Floats:
        """All the dates of a window."""
        return self.read(*self._index(window))

    def _index(self, window: Window) -> tuple[slice, ...]:
        """An axis of length 1 stands for every pixel."""
        spans = (*[slice(None)] * len(self.shape), *window)[2:]
        return tuple(e if axis and self.shape[axis] > 1 else slice(None) for axis, e in enumerate(spans))

    def computed(self) -> "Cube":
        """For a method that reads each image many times, which Dask would compute anew each time.

        It does so once, a block at a time, into a temporary file that has no name and goes with the cube.
        """
        if not hasattr(self.data, "dask") or 0 in self.shape:
            return self
        with tempfile.TemporaryFile() as file:
            values = np.memmap(file, self.read(slice(0)).dtype, "w+", shape=self.shape)
        for window in self.blocks.cut(self.shape[0]):
            values[:, *window] = self.series(window)
        return Cube(self.name, np.asarray(values))

    def times(self, given: Any, name: str = "dates") -> Any:
        """Those given, or else the time coordinate's."""
        if given is None and self.dims:
            given = labels.times_of(self.source, self.dims[0])
        if given is None:
            raise InputError(f"{self.name} has no time coordinate: give {name}, one for each image")
        return given

    def days(self, given: Dates | None) -> Days:
        if not self.shape or not self.shape[0]:
            raise InputError(f"{self.name} needs its images on axis 0, but has none")
        return as_days(self.times(given), self.shape[0])

    def beside(self, values: Any, name: str) -> "Cube":
        """Another array on this one's axes, with a length of 1 on those that it lacks.

        They are matched by name if both have names, and otherwise from time on.
        """
        other = Cube.of(values, name, timed=False)
        given = other.shape
        if self.dims and other.dims:
            other = other._on(self)
        elif other.dims and labels.role(other.source, other.dims[0]) in ("y", "x"):  # the same at all times
            other = replace(other, data=other.data[None])
        elif missing := max(len(self.shape) - len(given), 0):
            other = replace(other, data=other.data[(..., *[None] * missing)])
        if len(other.shape) != len(self.shape) or any(
            own not in (1, length) for own, length in zip(other.shape, self.shape, strict=True)
        ):
            raise InputError(
                f"{name} has shape {given}, but {self.name} has {self.shape}: put looks on axis 0"
            )
        return other

    def _on(self, model: "Cube") -> "Cube":
        labels.check_aligned(model.source, self.source, self.name)
        roles = {labels.role(model.source, dim): dim for dim in model.dims if dim is not None}
        by_role = {"time": model.dims[0]} | {own: dim for own, dim in roles.items() if own}
        dims = [d if d in model.dims else by_role.get(labels.role(self.source, d) or "") for d in self.dims]
        if any(own is None and dim is not None for own, dim in zip(dims, self.dims, strict=True)):
            raise InputError(
                f"{self.name} has the dimensions {self.dims}, but {model.name} has {model.dims}: rename them"
            )
        return replace(self, data=_arranged(self.data, dims, model.dims), dims=model.dims)


def _in_memory(values: Any, name: str) -> Any:
    return values if type(values) in (np.ndarray, np.ma.MaskedArray) else as_floats(values, name)


def _arranged(data: Any, dims: Sequence[Hashable], wanted: Sequence[Hashable]) -> Any:
    data = data.transpose([dims.index(dim) for dim in wanted if dim in dims])
    return data[tuple(slice(None) if dim in dims else None for dim in wanted)]


Work = Callable[..., Sequence[NDArray[Any]]]


def by_block(work: Work, *cubes: Cube, copies: int = 1, cell: int = 1, lazy: bool = False) -> Sequence[Any]:
    """Run a method that treats each pixel by itself, and join its results, whose last axes are the pixels'.

    `work` takes a block of each cube, and holds so many `copies` of one. With `lazy` the results are Dask's.
    """
    model = cubes[0]
    pixels = cubes[0].shape[1:]
    windows = model.blocks.cut(copies * math.prod(model.shape) // max(math.prod(model.plane), 1), cell)
    if len(windows) == 1 and not lazy:
        return work(*(each.read() for each in cubes))
    # A pixel with no value shows what kind of arrays come back.
    blank = work(*(np.full([e.shape[0], *[1] * len(pixels)], np.nan, e.read(slice(0)).dtype) for e in cubes))
    kinds = [((*each.shape[: each.ndim - len(pixels)], *pixels), each.dtype) for each in blank]
    if lazy:
        return _lazy_blocks(work, cubes, windows, kinds)
    joined: list[Any] = [np.empty(*each) for each in kinds]
    for window in windows:
        for whole, part in zip(joined, work(*(each.series(window) for each in cubes)), strict=True):
            whole[..., *model._index(window)[1:]] = part
    return joined


_Kinds = Sequence[tuple[tuple[int, ...], np.dtype[Any]]]  # each result's shape and type


def _dask() -> Any:
    try:
        import dask.array
    except ImportError:
        raise InputError("lazy=True needs Dask: run `pip install 'dask[array]'`") from None
    return dask


def _lazy_blocks(work: Work, cubes: Sequence[Cube], windows: Sequence[Window], kinds: _Kinds) -> list[Any]:
    dask = _dask()
    model = cubes[0]

    def decode_and_work(*stored: Any) -> Sequence[NDArray[Any]]:
        return work(*(cube.decoded(each) for cube, each in zip(cubes, stored, strict=True)))

    parts = [dask.delayed(decode_and_work)(*(e.data[e._index(window)] for e in cubes)) for window in windows]
    joined = []
    for number, (shape, dtype) in enumerate(kinds):
        rows: dict[int, list[Any]] = {}
        for window, part in zip(windows, parts, strict=True):
            nothing: Any = np.broadcast_to(0, shape)
            own = nothing[..., *model._index(window)[1:]].shape
            rows.setdefault(window[0].start, []).append(dask.array.from_delayed(part[number], own, dtype))
        joined.append(dask.array.block(list(rows.values())).reshape(shape))
    return joined


def lazily(work: Callable[[int], Sequence[Any]], images: Sequence[int], kinds: _Kinds) -> list[Any]:
    """Dask arrays with an entry on axis 0 for each image, which `work` makes when it is computed."""
    dask = _dask()
    parts = [dask.delayed(work, pure=False)(each) for each in images]
    return [
        dask.array.stack([dask.array.from_delayed(each[number], *kind) for each in parts])
        for number, kind in enumerate(kinds)
    ]


def broadcast_by_name(given: Mapping[str, Any]) -> list[Floats]:
    """Loaded whole. Those with named dimensions are given the same axes, in the library's order."""
    cubes = [Cube.of(values, name, timed=False) for name, values in given.items()]
    named = [each for each in cubes if each.dims]
    for one, other in itertools.combinations(named, 2):
        labels.check_aligned(one.source, other.source, other.name)
    roles = {dim: labels.role(each.source, dim) for each in named for dim in each.dims}
    dims = labels.ordered(roles, "the arguments", timed=False)
    return [_arranged(each.read(), each.dims, dims) if each.dims else each.read() for each in cubes]


def band_cubes(bands: Bands, known: Collection[str] = tuple(VARIABLES)) -> dict[str, Cube]:
    """A public call's bands, checked for their names and shapes. A Dataset may hold other layers too."""
    if hasattr(bands, "data_vars"):
        held = [str(name) for name in bands]
        if not (bands := {name: bands[name] for name in held if name in known}):
            raise InputError(
                f"the Dataset has {', '.join(held) or 'nothing'}: rename its bands to some of "
                f'{", ".join(known)}, as with .rename(B04="red")'
            )
    if not isinstance(bands, Mapping) or not bands:
        raise InputError(
            'bands must be a dict of cubes, such as {"red": red, "nir": nir} or {"ndvi": ndvi}, or a Dataset'
        )
    if unknown := [name for name in bands if name not in known]:
        raise InputError(f"unknown band {unknown[0]!r}: use some of {', '.join(known)}")
    cubes = {name: Cube.of(cube, name, ndim=3) for name, cube in bands.items()}
    model = leading(cubes)
    cubes = {name: each._on(model) if each.dims else each for name, each in cubes.items()}
    if len(shapes := {cube.shape for cube in cubes.values()}) > 1:
        raise InputError(f"the bands must have one shape, but have {' and '.join(map(str, sorted(shapes)))}")
    if 0 in shapes.pop():
        raise InputError("the bands have no values")
    return cubes


def leading(cubes: Mapping[str, Cube]) -> Cube:
    """The band that speaks for all: the first that has names, if any has."""
    return max(cubes.values(), key=lambda each: bool(each.dims))


def at_hand(cubes: Mapping[str, Cube]) -> dict[str, Cube]:
    """For a method that reads each image many times: computed, and checked for their units on a sample."""
    computed = {name: cube.computed() for name, cube in cubes.items()}
    images, *plane = leading(cubes).shape
    every = slice(None, None, blocks.thinning(plane, _CHECKED // images + 1))
    physical({name: cube.read(slice(None), every, every) for name, cube in computed.items()})
    return computed


def read_bands(cubes: Mapping[str, Cube], images: int | Integers, window: Window) -> dict[str, Floats]:
    """In single precision, as the daemon holds them."""
    return {name: cube.read(images, *window).astype(np.float32, copy=False) for name, cube in cubes.items()}


def physical(bands: Mapping[str, Floats]) -> dict[str, Floats]:
    """In single precision, as the daemon holds them, and checked for their units."""
    if fault := misfit(bands):
        raise InputError(f"{fault}: give physical values, scaled as the product says, with NaN for fill")
    return {name: values.astype(np.float32, copy=False) for name, values in bands.items()}
