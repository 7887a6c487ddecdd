"""Bodies in an unbounded fluid, by Green's identity for the values on their surface."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import Options
from h2dask._profile.calls import public
from h2dask._solve.factorize import factorize
from h2dask.bem._geometry import wetted
from h2dask.bem._matrix import layer_matrix
from h2dask.bem._mesh import Mesh, check_mesh, potential_of
from h2dask.bem._panels import Panels
from h2dask.bem._sources import Layers, check_places, slope_of
from h2dask.kernels import Laplace2D, Laplace3D, Wave2D, Wave3D

_LEAST_FACES = {2: 200, 3: 4000}  # about; a coarser mesh is divided
_PER_WAVELENGTH = 7  # of the longest edges, which is about 10 of a mesher's nominal size
_MOST_GROWTH, _MOST_FACES = 4, 300_000  # that dividing may give
# In faces' widths. The usual 1 / k also removes the resonances, but lets in more of the error that
# constant densities leave in the hypersingular layer.
_COUPLING = 0.25
_GRADING = 8  # how much narrower than other faces those along a sharp edge are
_RTOL = 1e-5  # of sums
_MOST_PHASES = 1 << 20  # at a time


def _resolved(mesh: Mesh, wavenumber: float = 0) -> tuple[Mesh, Array]:
    """The faces that the fluid wets, fine enough for a constant on each, and where each is from."""
    (body, kept), d = wetted(mesh), mesh.centers.shape[1] - 1
    length = 2.6 * (body.areas.sum() / _LEAST_FACES[d + 1]) ** (1 / d)
    length = min(length, math.tau / (_PER_WAVELENGTH * wavenumber)) if wavenumber else length
    if (needed := body.areas.sum() / length**d) > max(_MOST_FACES, _MOST_GROWTH * len(mesh)):
        raise ValueError(
            f"a wavelength of {math.tau / wavenumber:.3g} needs over {needed:.1e} faces; check "
            "that the wavenumber is in the mesh's unit, or refine the mesh"
        )
    panels = (given := Panels.of(body)).shorter_than(length).graded(length / _GRADING)
    return (body, kept) if panels is given else (panels.mesh(), kept[panels.owners])


def _vectors(given: Any, name: str, dimension: int) -> Array:
    array = checks.numbers(given, name).astype(np.float64)
    if array.ndim not in (1, 2) or array.shape[-1] != dimension or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass ({dimension},) or (k, {dimension})")
    return array


def _directions(given: Any, name: str, dimension: int) -> Array:
    lengths = np.linalg.norm(array := _vectors(given, name, dimension), axis=-1, keepdims=True)
    if not lengths.all():
        raise ValueError(
            f"{name} has a vector of length 0; pass one such as {[1, 0, 0][:dimension]}"
        )
    return array / lengths


@public("added mass")
def added_mass(mesh: Mesh, *, density: float = 1000, center: ArrayLike = (0, 0, 0)) -> Array:
    """The added mass of closed bodies that move as one through an unbounded, ideal fluid.

    Parameters
    ----------
    mesh : Mesh in 3D
        Its normals may point any way. Parts inside a body are left out, and holes or crossings
        are errors.
    density : float
        The fluid's.
    center : (3,) array
        Of the rotations.

    Returns
    -------
    (6, 6) array
        It is symmetric, and in the order surge, sway, heave, roll, pitch and yaw.

    Examples
    --------
    >>> import h2dask
    >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> mesh = h2dask.Mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> h2dask.bem.added_mass(mesh).shape
    (6, 6)
    """
    density, center = checks.check_positive(density, "density"), _vectors(center, "center", 3)
    if center.ndim > 1:
        raise ValueError(f"center has shape {center.shape}; pass one point")
    body, kernel = _resolved(check_mesh(mesh, dimension=3))[0], Laplace3D()
    motions = np.hstack([body.normals, np.cross(body.centers - center, body.normals)])
    factors = factorize(layer_matrix(body, kernel, {"double": -1}, Options(correction=0.5)))
    flows = factors.solve(potential_of(body, Layers(kernel, 1), motions, body.centers, _RTOL))
    matrix = density * motions.T @ (body.areas[:, None] * flows)
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class _Incident:
    """Plane waves along these vectors, or waves from sources at them."""

    kernel: Wave2D | Wave3D
    vectors: Array
    is_plane: bool

    def at(self, places: Array, normals: Array | None = None) -> Array:
        """The pressures, or their derivatives along `normals`, with a column for each wave."""
        vectors, ik = np.atleast_2d(self.vectors), 1j * self.kernel.wavenumber
        if self.is_plane:
            waves = np.exp(ik * places @ vectors.T)
            return waves if normals is None else ik * (normals @ vectors.T) * waves
        if normals is None:
            return self.kernel(places, vectors)
        r = np.linalg.norm(steps := places[:, None] - vectors, axis=2)
        return slope_of(Layers(self.kernel).green, r) / r * np.einsum("ika,ia->ik", steps, normals)


def _is_inside(body: Mesh, places: Array) -> Array:
    layers = Layers(Laplace3D() if places.shape[1] == 3 else Laplace2D(), double=-1)
    return potential_of(body, layers, np.ones(len(body)), places, 0) > 0.25


class Scattering:
    """What `scatter` returns. With several incident waves, each array has a last axis for them.

    Attributes
    ----------
    surface : (n,) array
        The total pressure on each face. It is 0 on faces inside a body.
    """

    __module__ = "h2dask.bem"

    def __init__(
        self, body: Mesh, incident: _Incident, pressures: Array, slopes: Array, surface: Array
    ) -> None:
        self._body, self._incident, self._pressures, self._slopes = (
            body,
            incident,
            pressures,
            slopes,
        )
        self.surface = self._shaped(surface)

    def _shaped(self, columns: Array) -> Array:
        return columns[:, 0] if self._incident.vectors.ndim == 1 else columns

    @public("field")
    def field(self, targets: ArrayLike, *, scattered: bool = False) -> Array:
        """The total pressure at points off the surface. Inside a body it is about 0.

        Parameters
        ----------
        targets : (m, 3) or (m, 2) array
        scattered : bool
            Leave out the incident wave.

        Returns
        -------
        (m,) array

        Examples
        --------
        >>> import h2dask
        >>> square = h2dask.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1], [1, 2], [2, 3], [3, 0]])
        >>> abs(h2dask.bem.scatter(square, 3, direction=[1, 0]).field([[0.5, 0.5]])).round(1)
        array([0.])
        """
        kernel = self._incident.kernel
        targets = check_places(np.atleast_2d(targets), Layers(kernel), "targets")
        total: Any = 0 if checks.check_flag(scattered, "scattered") else self._incident.at(targets)
        for layers, density in (
            (Layers(kernel, double=1), self._pressures),
            (Layers(kernel, single=-1), self._slopes),
        ):
            if density.any():
                total = total + potential_of(self._body, layers, density, targets, _RTOL)
        return self._shaped(total)

    @public("far field")
    def far_field(self, directions: ArrayLike) -> Array:
        """The f for which the scattered wave tends to ``f exp(ikr) / r``, or in 2D to ``/
        sqrt(r)``.

        Parameters
        ----------
        directions : (m, 3) or (m, 2) array
            Of any length.

        Returns
        -------
        (m,) array

        Examples
        --------
        >>> import h2dask
        >>> square = h2dask.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1], [1, 2], [2, 3], [3, 0]])
        >>> h2dask.bem.scatter(square, 3, direction=[1, 0]).far_field([[1, 0], [-1, 0]]).shape
        (2,)
        """
        body, k, d = self._body, self._incident.kernel.wavenumber, self._body.centers.shape[1]
        directions, parts = np.atleast_2d(_directions(directions, "directions", d)), []
        for some in np.array_split(directions, 1 + len(directions) * len(body) // _MOST_PHASES):
            waves = np.exp(-1j * k * (some @ body.centers.T)) * body.areas
            parts.append(
                -1j * k * (waves * (some @ body.normals.T)) @ self._pressures - waves @ self._slopes
            )
        factor = 1 / (4 * math.pi) if d == 3 else np.sqrt(1j / (8 * math.pi * k))
        return self._shaped(factor * np.vstack(parts))

    def __repr__(self) -> str:
        return f"<Scattering by {len(self.surface):,} faces, of {self._incident.kernel}>"


def _admittances(boundary: Any, n: int) -> Array:
    if isinstance(boundary, str):
        boundary = {"hard": 0, "soft": np.inf}[
            checks.check_choice(boundary, "boundary", ("hard", "soft"))
        ]
    values = np.asarray(boundary)
    if values.dtype.kind not in "iufc" or values.shape not in {(), (n,)} or np.isnan(values).any():
        raise ValueError(
            f'boundary has the shape {values.shape} and the type {values.dtype}; pass "hard", '
            f'"soft", an admittance, or {n} of them, without NaN'
        )
    return np.broadcast_to(values, n)


@public("scatter")
def scatter(
    mesh: Mesh,
    wavenumber: complex,
    *,
    direction: ArrayLike | None = None,
    source: ArrayLike | None = None,
    boundary: str | ArrayLike = "hard",
) -> Scattering:
    """Sound around closed bodies, by Burton and Miller's equation, which holds at every frequency.

    Time goes as ``exp(-iωt)``. Faces that are too long for the wave are divided.

    Parameters
    ----------
    mesh : Mesh
        As for `added_mass`, or closed curves in 2D.
    wavenumber : float or complex
        k, which is 2 pi over the wavelength. A positive imaginary part damps the wave.
    direction : (3,) or (k, 3) array
        The d of each plane wave ``exp(1j * k * d @ x)``, of any length.
    source : (3,) or (k, 3) array
        Instead, the place of each point source, whose wave is `Wave3D` or `Wave2D`.
    boundary : "hard", "soft", number or (n,) array
        The admittance β of all faces or of each, over the fluid's: ``dp/dn = -1j * k * β * p``.
        0 is hard, 1 absorbs a wave that meets it head on, and infinity is soft.

    Returns
    -------
    Scattering
        With ``surface``, ``field(targets)`` and ``far_field(directions)``.

    Examples
    --------
    >>> import h2dask
    >>> square = h2dask.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1], [1, 2], [2, 3], [3, 0]])
    >>> abs(h2dask.bem.scatter(square, 3, direction=[1, 0]).surface).argmax().item()
    3
    """
    n, d = check_mesh(mesh).centers.shape
    k = (kernel := Wave3D(wavenumber) if d == 3 else Wave2D(wavenumber)).wavenumber
    if k.real <= 0 or k.imag < 0:
        raise ValueError(
            f"wavenumber is {k}; give it a positive real part, and no negative imaginary part"
        )
    if (direction is None) == (source is None):
        raise ValueError("pass either a plane wave's `direction`, or the place of a `source`")
    vectors = (
        _directions(direction, "direction", d) if source is None else _vectors(source, "source", d)
    )
    incident, admittances = _Incident(kernel, vectors, source is None), _admittances(boundary, n)
    body, owners = _resolved(mesh, abs(k))
    if source is not None and (inside := _is_inside(body, np.atleast_2d(vectors))).any():
        place = np.atleast_2d(vectors)[inside][0].tolist()
        raise ValueError(f"the source at {place} is not outside the bodies; move it into the fluid")
    # The unknown x gives the pressure a x and its slope b x, which stay finite on a soft face.
    a = 1 / np.maximum(abs(admittances := admittances[owners]), 1)
    b = -1j * k * np.where(a > 0, np.where(a > 0, admittances, 0) * a, 1)
    alpha = 1j * _COUPLING * (body.areas ** (1 / (d - 1)) @ body.areas) / body.areas.sum()
    layers = {"single": b, "adjoint": alpha * b, "double": -a, "hypersingular": -alpha * a}
    factors = factorize(layer_matrix(body, kernel, layers, Options(correction=(a + alpha * b) / 2)))
    x = factors.solve(incident.at(body.centers) + alpha * incident.at(body.centers, body.normals))
    surface = np.zeros((n, x.shape[1]), complex)
    np.add.at(surface, owners, (a * body.areas / mesh.areas[owners])[:, None] * x)
    return Scattering(body, incident, a[:, None] * x, b[:, None] * x, surface)
