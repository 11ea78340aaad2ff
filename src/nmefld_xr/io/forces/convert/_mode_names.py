"""Which modes a source has, and its tensors over them."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.io.forces.convert._standard import FRICTION, KNOWN, NOISE, rename
from nmefld_xr.io.forces.parsing import Source, positions_among
from nmefld_xr.schema import MODE_DIMS, RESERVED

_MOST_MODES = 60  # NumPy allows 64 dimensions


def _gather(source: Source, modes: Sequence[str]) -> None:
    """Join columns such as ``rz``, ``noise_rz`` or ``bare_force_z`` into tensors and vectors."""
    data = source.data
    for name in ("", *KNOWN):
        rank = 2 if name in ("", "noise", *FRICTION, *NOISE) else int(name.endswith("_force"))
        found = {}
        for index in np.ndindex((len(modes),) * rank) if rank else ():
            for joint in ("", "_"):
                key = f"{name}_{joint.join(modes[i] for i in index)}".lstrip("_")
                if key in data.data_vars:
                    found[index], data = data[key], data.drop_vars(key)
        if not found:
            continue
        if len({part.attrs.get("units") for part in found.values()}) > 1:
            raise source.error(f"the components of {name or 'friction'} have different units.")
        parts = []
        for index in np.ndindex((len(modes),) * rank):
            if index not in found and (index[::-1] not in found or name.endswith("imag")):
                missing = "".join(modes[i] for i in index)
                raise source.error(f"{name or 'friction'} lacks its component {missing}.")
            parts.append(found[index if index in found else index[::-1]])
        values = np.stack(parts, axis=-1).reshape(parts[0].shape + (len(modes),) * rank)
        data[name or "friction"] = (*parts[0].dims, *MODE_DIMS[:rank]), values, parts[0].attrs
    source.data = data


def select_components(source: Source, components: object) -> None:
    """Keep some rows and columns of a tensor. One alone becomes the mode x."""
    chosen = list(components) if isinstance(components, list | tuple) else [components]
    known = [str(mode) for mode in source.data["mode"].values]
    names = [check_choice("component", each, known) for each in chosen]
    if not names or len(set(names)) < len(names):
        raise InputError(f"components must name different modes, not {components!r}.")
    if moving := [dim for dim in known if dim in source.data.dims and dim not in (*names, "x")]:
        raise source.error(f"the friction depends on {moving}. Select a value of it first.")
    index = {dim: names if len(names) > 1 else names[0] for dim in MODE_DIMS}
    source.data = source.data.sel(index, drop=True)
    if source.lines is not None and "mode" in source.lines.dims:
        source.lines = None


def positions_of(source: Source, known: Iterable[str] = ()) -> list[str]:
    """The source's dimensions that are positions, by their units or because they are `known`."""
    data = source.data
    columns = dict.fromkeys(map(str, data.data_vars))
    columns |= {str(dim): data[dim].attrs.get("units") for dim in data.dims}
    labels = map(str, data["mode"].values.ravel()) if "mode" in data.coords else ()
    named = {*known, *(label.lower() for label in labels)} - {"omega", "t"}
    return [name for name in positions_among(columns, named) if name in data.dims]


def isotropic(source: Source, modes: Sequence[str]) -> None:
    """Give each of the `modes` the source's friction and noise, which name no mode."""
    unit = xr.DataArray(np.eye(len(modes)), [(dim, list(modes)) for dim in MODE_DIMS])
    for name in source.data.keys() & {*FRICTION, *NOISE, "noise"}:
        source.data[name] = (source.data[name] * unit).assign_attrs(source.data[name].attrs)
    source.assumed.append(f"The friction is the same along {' and '.join(modes)}, and diagonal.")


def find_modes(source: Source, grids: Sequence[str], known: Sequence[str] = ()) -> tuple[str, ...]:
    """Name the source's modes. `grids` are those in x=, and `known` those of the friction."""
    data, positions = source.data, positions_of(source, [*grids, *known])
    if source.lines is not None:  # the order of a table's columns is arbitrary
        positions.sort()
    if len(positions) > 1:
        _gather(source, positions)
        data = source.data
    if "mode" in data.dims and "mode" in data.coords:
        modes = [str(mode) for mode in data["mode"].values]
        rename(
            source, {m.lower(): m for m in modes if m.lower() in data.dims and m not in data.dims}
        )
    elif "mode" in data.dims or len(known) > 1:
        modes = list(known) or positions
    else:
        if len(positions) > 1 and "x" not in positions:
            raise source.error(
                f"{positions} are all positions. Several modes need a tensor, with columns such "
                f"as {positions[0] * 2} and {''.join(positions[:2])}; for one, name it x."
            )
        rename(source, {} if "x" in positions else dict.fromkeys(positions, "x"))
        return ("x",)
    data = source.data
    if len(modes) > _MOST_MODES:
        raise source.error(
            f"each of its {len(modes)} modes would be a dimension, and the limit is {_MOST_MODES}. "
            f"Keep some, as in components={modes[:3]}."
        )
    # A mode without a grid is fine, unless some other dimension stands where it should.
    spare = [str(dim) for dim in data.dims if dim not in RESERVED and dim not in modes]
    strangers = [dim for dim in spare if dim in positions or "boundary" in data[dim].attrs]
    partial = 0 < sum(mode in data.dims for mode in modes) < len(modes)
    for dim in (dim for dim in MODE_DIMS if dim in data.dims):
        labels = list(map(str, data[dim].values)) if dim in data.coords else modes
        if sorted(labels) != sorted(known or modes) or data.sizes[dim] != len(modes):
            raise source.error(f"its {dim} names {labels} do not match {list(known or modes)}.")
        # Later steps take tensors as plain matrices, whose two axes must have one order.
        order = {dim: [labels.index(mode) for mode in known or modes]}
        source.data = source.data.assign_coords({dim: labels}).isel(order)
        if source.lines is not None:
            source.lines = source.lines.isel(order, missing_dims="ignore")
    if (strangers and not all(mode in data.dims for mode in modes)) or (partial and spare):
        odd, lacking = strangers or spare, [mode for mode in modes if mode not in data.dims]
        raise source.error(
            f"its dimensions {odd} do not match the modes {modes}. Say which is which, as in "
            f"columns={dict(zip(odd, lacking, strict=False))}."
        )
    return tuple(known or modes)
