"""The current's derivatives along the bias: conductance and inelastic spectrum."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import with_errors
from nmefld_xr.analysis.transport._derivatives import Curve, weights, windows
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import VARIABLES, VERDICT, Array, FloatArray, verdict

_EXPECTED = "the result of steady_state or quantum_steady_state"
_OUTPUTS = (
    *with_errors(dict.fromkeys(("conductance", "conductance_slope", "inelastic_spectrum"), ())),
    *VERDICT,
)
#: A derivative may change by this much of its peak, and four errors, with the polynomial's degree.
_BLUR = 0.1
#: What a flag that is false says of a current that has no doubt of its own.
_FLAGS = {
    "stationary": "The run is not stationary. Use a longer duration.",
    "converged": "The quantum steady state has not converged. Raise its truncation.",
}


def _curve(phi: FloatArray, given: dict[str, Array]) -> Curve:
    current, error = given["current"], given.get("current_error", 0 * phi)
    curve = Curve(phi, current, error, np.zeros((0, len(phi))))
    if "batch_current" in given:
        batches = given["batch_current"].T
        batches = batches[np.isfinite(batches).any(axis=1)]
        # Points that were joined from runs without shared noise keep their own errors.
        shared = np.isfinite(batches).all(axis=0) & (len(batches) > 1)
        if shared.any():
            spread = (batches - batches.mean(axis=0)) / np.sqrt(len(batches) * (len(batches) - 1))
            curve = Curve(phi, current, np.where(shared, 0, error), np.where(shared, spread, 0))
    elif "current_error" in given:
        return curve
    return replace(curve, independent=np.hypot(curve.independent, curve.scatter()))


def _blurred(curve: Curve, factors: FloatArray, degree: int) -> Array:
    """Where two more degrees, in a window that holds them, change the derivatives."""
    width = max(factors.shape[-1], degree + 3)
    found = np.zeros(len(curve.x), dtype=bool)
    if len(curve.x) >= width:
        finer = weights(curve.x, width, degree + 2)
        for order in (1, 2):
            (value, error), (other, noise) = (curve.combine(f[order]) for f in (factors, finer))
            peak = np.nanmax(np.abs(value), initial=0.0)
            rounding = 1e-9 * curve.combine(np.abs(factors[order]))[0]
            found |= abs(value - other) > _BLUR * peak + 4 * np.fmax(error, noise) + abs(rounding)
    return found


def _doubts(phi: FloatArray, given: dict[str, Array], used: Array) -> Iterator[str]:
    """Those of the currents in a window."""
    for index in used:
        doubt = str(given["doubt"][index]) if "doubt" in given else ""
        failed = [text for flag, text in _FLAGS.items() if flag in given and not given[flag][index]]
        if not np.isfinite(given["current"][index]):
            failed.insert(0, "The current has no value. Leave that bias out.")
        if doubt or failed:
            yield f"At phi={phi[index]:g}: {doubt or failed[0]}"


def _derivatives(phi: FloatArray, window: int, names: list[str], *arrays: Array) -> tuple[Any, ...]:
    order = np.argsort(phi)
    phi, given = phi[order], {name: each[order] for name, each in zip(names, arrays, strict=True)}
    curve, degree = _curve(phi, given), min(3, window - 1)
    factors = weights(phi, window, degree)
    first, second = curve.combine(factors[1]), curve.combine(factors[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = second[0] / first[0]
        _, error = curve.combine((factors[2] - ratio[:, None] * factors[1]) / first[0][:, None])
    blurred, verdicts = _blurred(curve, factors, degree), []
    for index, used in enumerate(windows(len(phi), window)):
        nearest = used[np.argsort(abs(used - index), kind="stable")]
        doubts = [next(_doubts(phi, given, nearest), "")]
        if blurred[index]:
            doubts.append(
                f"The current changes too fast for a window of {window} biases. "
                "Use more biases, or a smaller window."
            )
        verdicts.append(verdict(doubts))
    judged = (
        np.array([each[name] for each in verdicts], VARIABLES[name].dtype) for name in VERDICT
    )
    return tuple(each[np.argsort(order)] for each in (*first, *second, ratio, error, *judged))


def _each_curve(phi: FloatArray, window: int, names: list[str], *arrays: Array) -> tuple[Any, ...]:
    """`_derivatives` over the other swept dimensions, which come first."""
    results = tuple(np.empty(arrays[0].shape, VARIABLES[name].dtype) for name in _OUTPUTS)
    for index in np.ndindex(arrays[0].shape[:-1]):
        found = _derivatives(phi, window, names, *(each[index] for each in arrays))
        for result, values in zip(results, found, strict=True):
            result[index] = values
    return results


def _biases(result: object) -> FloatArray:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Expected {_EXPECTED}, not a {type(result).__name__}.")
    if "current" not in result.data_vars:
        raise InputError(f"Expected {_EXPECTED}, but the dataset has no variable 'current'.")
    if (stage := result.attrs.get("stage")) in ("forces", "embedding", "ensemble", "observables"):
        raise InputError(f"Expected {_EXPECTED}, not a dataset of the stage {stage!r}.")
    if "phi" not in result["current"].dims or "phi" not in result.coords or result.phi.size < 3:
        raise InputError(
            "conductance needs the current at three or more biases, along a dimension named phi. "
            "Sweep phi, or rename your bias to that."
        )
    allowed = {"phi": ("eV", "V", "1")} | dict.fromkeys(
        ("current", "current_error", "batch_current"), (VARIABLES["current"].units,)
    )
    for name in allowed.keys() & result.variables.keys():
        if (found := result[name].attrs.get("units", allowed[name][0])) not in allowed[name]:
            raise InputError(
                f"{name} is in {found}, and must be in {allowed[name][0]}. "
                "Convert units after the last stage."
            )
    phi = result["phi"].values
    if phi.dtype.kind not in "iuf" or not np.isfinite(phi).all():
        raise InputError(f"phi must hold finite numbers, not {phi.tolist()}.")
    if np.diff(np.sort(phi)).min() <= 1e-12 * np.abs(phi).max():
        raise InputError("phi holds the same bias twice. Use result.drop_duplicates('phi').")
    return phi.astype(float)


def conductance(result: xr.Dataset, *, window: int | None = None) -> xr.Dataset:
    """The conductance dI/dV, its slope d²I/dV², and their ratio, the inelastic spectrum.

    Each comes from a cubic that is fitted to the current over a moving window of biases, much as a
    lock-in amplifier's modulation averages over one. They are far smoother if all biases share
    their random numbers: propagate with ``common_noise="phi"``.

    Parameters
    ----------
    result
        From `steady_state` or `quantum_steady_state`, swept along ``phi``, which is eV. The current
        is that of the first lead, unless one is selected.
    window
        The odd number of biases in each fit. By default 3 for under 20 biases, 5 for under 40, and
        else 7. A wider one lowers the noise, and should stay narrower than 4 k_BT.

    Returns
    -------
    xarray.Dataset
        ``conductance``, ``conductance_slope`` and ``inelastic_spectrum`` on ``phi``, each with an
        ``_error``, and lazy if `result` is. The errors respect shared noise, and then include the
        scatter between the biases' fits. ``reliable`` is false, with a ``doubt``, if a current in
        the window is in doubt, or if the biases are too far apart for the curve.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> model = nx.anderson_holstein(epsilon=0.0, phi=[-0.002, 0.0, 0.002], kT=0.002)
    >>> run = nx.propagate(nx.path_memory(model), trajectories=64, common_noise="phi")
    >>> slope = nx.conductance(nx.steady_state(run)).conductance.sel(phi=0)
    >>> round(float(nx.to_units(slope, "G0")), 1)  # one open channel without spin
    0.5
    """
    phi = _biases(result)
    if window is None:
        window = 3 + 2 * min(len(phi) // 20, 2)
    elif check_count("window", window, 3) % 2 == 0 or window > len(phi):
        raise InputError(f"window must be odd and at most the {len(phi)} biases, not {window}.")
    names = ["current", "current_error", "batch_current", "doubt", *_FLAGS]
    names = [name for name in names if name in result.data_vars]
    data = result[names].isel(lead=0, missing_dims="ignore").drop_vars("lead", errors="ignore")
    if any(data[name].chunks for name in names):
        data = data.chunk({dim: -1 for dim in ("phi", "batch") if dim in data.dims})
    arrays = [data[name].broadcast_like(data["current"]) for name in names]
    results = xr.apply_ufunc(
        partial(_each_curve, phi, int(window), names),
        *arrays,
        input_core_dims=[["phi", "batch"] if "batch" in each.dims else ["phi"] for each in arrays],
        output_core_dims=[["phi"]] * len(_OUTPUTS),
        dask="parallelized",
        output_dtypes=[VARIABLES[name].dtype for name in _OUTPUTS],
        keep_attrs=False,
    )
    variables = {
        name: each.transpose(*data["current"].dims).assign_attrs(VARIABLES[name].attrs("1"))
        for name, each in zip(_OUTPUTS, results, strict=True)
    }
    attrs = result.attrs | {"stage": "conductance", "conductance_window": int(window)}
    return xr.Dataset(variables, attrs=attrs).assign_coords(data["current"].coords)
