"""The one way in for a public call's arrays, be they NumPy's, masked, xarray's or Dask's.

A `Cube` has its axes in the library's order, and loads only the part that is asked for.
"""

import itertools
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch import labels
from tilewatch.arrays import Dates, Days, Floats, Integers, as_days, as_floats
from tilewatch.compositing.variables import VARIABLES, misfit
from tilewatch.errors import InputError

VALUES_AT_ONCE = 16_000_000  # 128 MB in double precision, of which a method makes a few copies

# A dict of cubes, or an xarray.Dataset.
Bands = Mapping[Any, ArrayLike]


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

    def read(self, *index: slice | Integers) -> Floats:
        """Physical values, with NaN for whatever is masked, fill or infinite."""
        stored = self.data[index] if index else self.data
        if hasattr(stored, "dask"):
            stored = stored.compute()
        if self.source is None:
            return as_floats(stored, self.name)
        return labels.decoded(stored, self.source, self.name)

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

    def windows(self, most: int) -> Iterator[tuple[slice, ...]]:
        """Blocks of whole series. They follow Dask's chunks, and are cut into strips of `most` values."""
        if len(self.shape) < 2 or 0 in self.shape:
            yield ()
            return
        chunks = self.data.chunks[1:] if hasattr(self.data, "dask") else [(each,) for each in self.shape[1:]]
        spans = ([e for e in itertools.pairwise(np.cumsum([0, *own])) if e[0] < e[1]] for own in chunks)
        for block in itertools.product(*spans):
            room, cuts = max(most // self.shape[0], 1), []
            for start, stop in reversed(block):
                step = min(stop - start, room)
                cuts.append([slice(at, min(at + step, stop)) for at in range(start, stop, step)])
                room //= step
            yield from itertools.product(*reversed(cuts))


def _in_memory(values: Any, name: str) -> Any:
    return values if type(values) in (np.ndarray, np.ma.MaskedArray) else as_floats(values, name)


def _arranged(data: Any, dims: Sequence[Hashable], wanted: Sequence[Hashable]) -> Any:
    data = data.transpose([dims.index(dim) for dim in wanted if dim in dims])
    return data[tuple(slice(None) if dim in dims else None for dim in wanted)]


def by_block(
    work: Callable[..., Sequence[NDArray[Any]]], *cubes: Cube, copies: int = 1
) -> Sequence[NDArray[Any]]:
    """Run a method that treats each pixel by itself, and join its results, whose last axes are the pixels'.

    `work` takes a block of each cube. `copies` makes the blocks smaller, for a method that needs much room.
    """
    pixels, joined = cubes[0].shape[1:], list[NDArray[Any]]()
    windows = list(cubes[0].windows(VALUES_AT_ONCE // copies))
    if len(windows) == 1:
        return work(*(each.read() for each in cubes))
    for window in windows:
        indices = (
            [own if length > 1 else slice(None) for own, length in zip(window, each.shape[1:], strict=True)]
            for each in cubes
        )
        parts = work(*(each.read(slice(None), *own) for each, own in zip(cubes, indices, strict=True)))
        joined = joined or [np.empty((*e.shape[: e.ndim - len(pixels)], *pixels), e.dtype) for e in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[(slice(None),) * (part.ndim - len(pixels)) + window] = part
    return joined


def in_batches(order: Integers, values_each: int) -> list[Integers]:
    """Images in groups that may be loaded at once, for a method that takes them one after another."""
    return np.array_split(
        order, max(min(math.ceil(len(order) * values_each / VALUES_AT_ONCE), len(order)), 1)
    )


def broadcast_by_name(given: Mapping[str, Any]) -> list[Floats]:
    """Loaded whole. Those with named dimensions are given the same axes, in the library's order."""
    cubes = [Cube.of(values, name, timed=False) for name, values in given.items()]
    named = [each for each in cubes if each.dims]
    for one, other in itertools.combinations(named, 2):
        labels.check_aligned(one.source, other.source, other.name)
    roles = {dim: labels.role(each.source, dim) for each in named for dim in each.dims}
    dims = labels.ordered(roles, "the arguments", timed=False)
    return [_arranged(each.read(), each.dims, dims) if each.dims else each.read() for each in cubes]


def band_cubes(bands: Bands) -> dict[str, Cube]:
    """A public call's bands, checked for their names and shapes. A Dataset may hold other layers too."""
    if hasattr(bands, "data_vars"):
        held = [str(name) for name in bands]
        if not (bands := {name: bands[name] for name in held if name in VARIABLES}):
            raise InputError(
                f"the Dataset has {', '.join(held) or 'nothing'}: rename its bands to some of "
                f'{", ".join(VARIABLES)}, as with .rename(B04="red")'
            )
    if not isinstance(bands, Mapping) or not bands:
        raise InputError(
            'bands must be a dict of cubes, such as {"red": red, "nir": nir} or {"ndvi": ndvi}, or a Dataset'
        )
    if unknown := [name for name in bands if name not in VARIABLES]:
        raise InputError(f"unknown band {unknown[0]!r}: use some of {', '.join(VARIABLES)}")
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


def read_bands(cubes: Mapping[str, Cube], *index: slice | Integers) -> dict[str, Floats]:
    return physical({name: cube.read(*index).astype(np.float32, copy=False) for name, cube in cubes.items()})


def bands_by_image(cubes: Mapping[str, Cube], order: Integers) -> dict[str, Floats]:
    """The images in that order, for a method that goes back and forth among them."""
    if not any(hasattr(each.data, "dask") for each in cubes.values()):
        return read_bands(cubes, order)
    shape = leading(cubes).shape
    batches = in_batches(order, len(cubes) * math.prod(shape[1:]))
    return _on_disk((read_bands(cubes, each) for each in batches), shape)


def by_image(cube: Cube) -> Floats:
    """As `bands_by_image`, for one cube in any unit."""
    if not hasattr(cube.data, "dask") or not cube.shape or 0 in cube.shape:
        return cube.read()
    batches = in_batches(np.arange(cube.shape[0]), math.prod(cube.shape[1:]))
    return _on_disk(({"": cube.read(each)} for each in batches), cube.shape)[""]


def _on_disk(batches: Iterable[Mapping[str, Floats]], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Dask would compute an image anew each time that it is asked for.

    So it does so once, into temporary files that have no name, and go with the arrays.
    """
    with ExitStack() as stack:
        files: dict[str, IO[bytes]] = defaultdict(lambda: stack.enter_context(tempfile.TemporaryFile()))
        for batch in batches:
            for name, values in batch.items():
                files[name].write(values.tobytes())
                files[name].flush()
        return {
            name: np.asarray(np.memmap(e, batch[name].dtype, "c", shape=shape)) for name, e in files.items()
        }


def physical(bands: Mapping[str, Floats]) -> dict[str, Floats]:
    """In single precision, as the daemon holds them, and checked for their units."""
    if fault := misfit(bands):
        raise InputError(f"{fault}: give physical values, scaled as the product says, with NaN for fill")
    return {name: values.astype(np.float32, copy=False) for name, values in bands.items()}
