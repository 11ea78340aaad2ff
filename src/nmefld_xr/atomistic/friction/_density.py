"""An electron density on a grid, from a cube or CHGCAR file."""

import io
import itertools
import re
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms, units
from scipy.ndimage import map_coordinates, spline_filter
from scipy.spatial import KDTree

from nmefld_xr.errors import InputError
from nmefld_xr.models import fingerprint
from nmefld_xr.schema import Array, FloatArray
from nmefld_xr.units import factor

#: Below this density, in 1/Å³, r_s exceeds 10 bohr and there is no friction.
_VACUUM = 3 / (4 * np.pi * (10 * units.Bohr) ** 3)
#: How far, in Å, the slab's lattice vectors and its atoms may be from those of the file.
_CELL_TOLERANCE, _ATOM_TOLERANCE = 0.02, 0.7

_Grid = tuple[FloatArray, Atoms, FloatArray]


def _read_cube(text: str) -> _Grid:
    from ase.io.cube import read_cube

    # A negative number of voxels says that lengths are in Å, which ASE does not know.
    lines = text.split("\n", 6)
    in_angstrom = lines[3].lstrip().startswith("-")
    lines[3:6] = [line.lstrip().removeprefix("-") for line in lines[3:6]]
    # Fortran leaves out the E of an exponent with three digits.
    lines[6] = re.sub(r"(?<=\d)(?:[dD](?=[-+]\d)|(?=-\d{3}\s))", "E", lines[6] + "\n")
    cube = read_cube(io.StringIO("\n".join(lines)))
    scale = 1 / units.Bohr if in_angstrom else 1.0
    cube["atoms"].set_cell(cube["atoms"].cell * scale, scale_atoms=True)
    return cube["data"], cube["atoms"], cube["origin"] * scale


def _read_chgcar(text: str) -> _Grid:
    from ase.calculators.vasp import VaspChargeDensity

    with tempfile.TemporaryDirectory() as folder:  # ASE's reader takes only a plain file
        Path(folder, "CHGCAR").write_text(text, "ascii", "replace")
        density = VaspChargeDensity(str(Path(folder, "CHGCAR")))
    return density.chg[-1], density.atoms[-1], np.zeros(3)


def _read(path: Path, unit: str | None) -> _Grid:
    """The density in 1/Å³, the file's atoms and cell, and the position of its first point."""
    from ase.io.formats import open_with_compression

    try:
        with open_with_compression(str(path), "rb") as file:
            content = file.read()
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read the density {path}: {error}") from None
    wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = re.sub(r"\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig", "replace"))
    cube = bool(re.match(r"(.*\n){2}\s*-?\d+([ \t]+[-+.\d]\S*){3}", text))
    try:
        values, atoms, origin = (_read_cube if cube else _read_chgcar)(text)
    except Exception as error:  # ASE's readers let errors of many types through
        raise InputError(f"{path} is not a whole cube or CHGCAR file: {error}") from None
    scale = factor(unit or ("1/bohr^3" if cube else "1/angstrom^3"), "1/angstrom^3")
    if scale is None:
        raise InputError(f"unit must be that of a density, such as '1/angstrom^3', not {unit!r}.")
    if not np.isfinite(values).all() or values.clip(max=0).sum() < -0.2 * values.clip(0).sum():
        raise InputError(
            f"{path} holds NaN or is largely negative, so it is not an electron density."
        )
    return values * scale, atoms, origin


class DensityGrid:
    """A periodic cubic spline of n^⅓, which rings far less near the nuclei than one of n."""

    def __init__(self, path: Path, unit: str | None) -> None:
        values, atoms, self.origin = _read(path, unit)
        self.name, self.cell = path.name, atoms.cell.array
        self.numbers, self.positions = atoms.numbers, atoms.positions
        self.digest = fingerprint([values, self.cell, self.origin])
        self.inverse = np.linalg.inv(self.cell)
        self.spline = spline_filter(np.cbrt(values.clip(0)), 3, mode="grid-wrap")
        self.ends_in_vacuum = np.array(
            [np.take(values, [0, -1], axis).max() < _VACUUM for axis in range(3)]
        )

    def _essence(self) -> str:
        return self.digest

    def _multiples(self, atoms: Atoms) -> FloatArray:
        """The atoms' periodic cell vectors in terms of the file's."""
        return np.rint(atoms.cell.array[atoms.pbc] @ self.inverse)

    def check(self, atoms: Atoms, chosen: Array) -> None:
        """Refuse a density that does not tile the cell, or belongs to a slab in another place."""
        multiples, vectors = self._multiples(atoms), atoms.cell.array[atoms.pbc]
        off = np.abs(multiples @ self.cell - vectors).max(initial=0)
        if off > _CELL_TOLERANCE or not multiples.any(axis=1).all():
            raise InputError(
                f"The density {self.name} misses the cell: it repeats after "
                f"{self.cell.round(3).tolist()} Å, and the atoms after {vectors.round(3).tolist()} "
                "Å. The atoms' cell must be the density's, or a whole multiple of it."
            )
        slab = np.isin(atoms.numbers, self.numbers) & ~np.isin(atoms.numbers, atoms.numbers[chosen])
        if slab.any():
            images = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
            tiled = (self.positions @ self.inverse % 1)[:, None] + images
            wrapped = atoms.positions[slab] @ self.inverse % 1
            distance = np.median(
                KDTree(tiled.reshape(-1, 3) @ self.cell).query(wrapped @ self.cell)[0]
            )
            if distance > _ATOM_TOLERANCE:
                raise InputError(
                    f"The density {self.name} misses the slab, whose atoms lie {distance:.2g} Å "
                    "from those in the file. Move the atoms to where the file has them."
                )
        self(atoms, chosen)

    def __call__(self, atoms: Atoms, chosen: Array) -> FloatArray:
        """The density at the chosen atoms. Where they do not repeat, vacuum follows the grid."""
        scaled = (atoms.positions[chosen] - self.origin) @ self.inverse
        points = (scaled * self.spline.shape).T
        root = map_coordinates(self.spline, points, mode="grid-wrap", prefilter=False)
        if not 0 <= scaled.min() <= scaled.max() <= 1:
            outside = (np.abs(scaled - 0.5) > 0.5 + 1e-6) & ~self._multiples(atoms).any(axis=0)
            for k, _ in np.argwhere(outside & ~self.ends_in_vacuum):
                raise InputError(
                    f"The density {self.name} misses atom {chosen[k]} at "
                    f"{atoms.positions[chosen[k]].round(3).tolist()} Å. The grid ends there before "
                    "the density has decayed, and the atoms are not periodic in that direction."
                )
            root[outside.any(axis=1)] = 0
        return np.maximum(root, 0) ** 3
