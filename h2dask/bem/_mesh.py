"""The public mesh, and the boundary integral operators on it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._errors import warn, warn_inaccurate
from h2dask._profile.calls import public
from h2dask.bem import _faces as given
from h2dask.bem._faces import shapes_of
from h2dask.bem._files import read_file
from h2dask.bem._orientation import Orientation, orientation_of
from h2dask.bem._sources import (
    Layers,
    MeshSource,
    check_layers,
    check_places,
    check_resolution,
    faces_of,
    with_targets,
)
from h2dask.bem._surface import layer_sums
from h2dask.kernels import Kernel


class Mesh:
    """A surface of triangles and quadrilaterals in 3D, or a curve of segments in 2D.

    Parameters
    ----------
    vertices : (m, 3) or (m, 2) array
        Faces need not share them.
    faces : (n, 3), (n, 4) or (n, 2) array of vertex numbers, or a list of mixed faces
        Among quadrilaterals, a triangle may also repeat a vertex.
    groups : dict, optional
        For any names, the numbers of some faces, or a mask over all.
    clean : bool
        Leave out faces of no area, and repeated ones, which are otherwise errors. The faces that
        remain keep their order, and `groups` follow them.

    Attributes
    ----------
    centers, normals : (n, 3) or (n, 2) arrays
        A normal follows the right-hand rule: it points at whoever sees the face's vertices
        counterclockwise. In 2D it points out of a counterclockwise curve.
    areas : (n,) array
        In 2D, lengths.
    vertices, faces, groups
        As given. Among quadrilaterals, a triangle ends with its last vertex twice, and each group
        is an array of faces' numbers.

    Examples
    --------
    >>> import h2dask
    >>> mesh = h2dask.Mesh([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    >>> mesh.areas, mesh.normals
    (array([2.]), array([[0., 0., 1.]]))
    """

    __module__ = "h2dask"

    def __init__(
        self,
        vertices: ArrayLike,
        faces: ArrayLike,
        *,
        groups: Mapping[Any, ArrayLike] | None = None,
        clean: bool = False,
    ) -> None:
        self._vertices, clean = given.check_vertices(vertices), checks.check_flag(clean, "clean")
        rows = given.check_faces(faces, self._vertices)
        rows, welded = given.with_repeats_last(rows, given.weld(self._vertices, rows))
        firsts = given.representatives(self._vertices[rows], welded, clean=clean)
        kept = np.flatnonzero(firsts == np.arange(len(rows)))
        self._faces, self._welded = rows[kept], welded[kept]
        self._groups = {
            name: np.searchsorted(kept, np.setdiff1d(firsts[members], -1))
            for name, members in given.check_groups(groups, len(rows)).items()
        }
        self._shapes = shapes_of(self._vertices[self._faces])

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], *, dimension: int | None = None, clean: bool = False
    ) -> "Mesh":
        """The faces in a file of Gmsh, STL, OBJ, PLY, VTK, Abaqus, or another that meshio reads.

        Volume cells, lines and points are passed over. A curved face is made flat, and a polygon
        becomes triangles. It needs meshio, and for PLY and OFF also plyfile.

        Parameters
        ----------
        path : file name
        dimension : {2, 3}, optional
            2 takes the file's lines, which must lie in a plane of constant z. By default it is 3
            if the file has faces.
        clean : bool
            As for `Mesh`.

        Returns
        -------
        Mesh
            With the faces in the file's order. Gmsh's physical groups are in `groups`, by name,
            or by number if they have none. So are an OBJ file's objects and groups, and sets of
            cells.

        Examples
        --------
        >>> import pathlib, tempfile, h2dask
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "lid.obj")
        ...     _ = path.write_text("v 0 0 0\\nv 1 0 0\\nv 0 1 0\\ng lid\\nf 1 2 3\\n")
        ...     h2dask.Mesh.read(path).groups
        {'lid': array([0])}
        """
        vertices, faces, groups = read_file(path, dimension)
        return cls(vertices, faces, groups=groups, clean=clean)

    @property
    def vertices(self) -> Array:
        return _read_only(self._vertices)

    @property
    def faces(self) -> Array:
        return _read_only(self._faces)

    @property
    def groups(self) -> dict[Any, Array]:
        return {name: _read_only(members) for name, members in self._groups.items()}

    @property
    def centers(self) -> Array:
        return _read_only(self._shapes.centers)

    @property
    def normals(self) -> Array:
        return _read_only(self._shapes.normals)

    @property
    def areas(self) -> Array:
        return _read_only(self._shapes.areas)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Mesh, groups=self.groups), (self.vertices, self.faces)

    def __len__(self) -> int:
        return len(self._faces)

    def __repr__(self) -> str:
        groups = f", with the groups {list(self._groups)}" if self._groups else ""
        return f"<Mesh of {len(self):,} faces in {self._vertices.shape[1]}D{groups}>"

    def oriented(self) -> "Mesh":
        """The same faces in the same order, turned so that their normals point outward.

        That is out of the solid, so the wall of a cavity points into the cavity. A part that is
        not closed points away from its center.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import h2dask
        >>> square = h2dask.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[1, 0], [1, 2], [2, 3], [3, 0]])
        >>> square.oriented().faces[0]
        array([0, 1])
        """
        return self._turned(self._orientation.to_flip ^ self._orientation.lines_cavity)

    def _turned(self, chosen: Array) -> "Mesh":
        if (one_sided := self._orientation.one_sided & self._orientation.disagreeing).any():
            raise ValueError(
                f"{self._describe(one_sided)} lies on a surface with only one side, like a Möbius "
                "strip's, which has no outward; mend the mesh there, or use a single layer alone"
            )
        width = self._faces.shape[1]
        turned = self._faces[:, [1, 0, 3, 2] if width == 4 else [1, 0, 2][:width]]
        faces = np.where(chosen[:, None], turned, self._faces)
        return type(self)(self._vertices, faces, groups=self._groups)

    @public("potential")
    def potential(
        self,
        kernel: Kernel,
        density: ArrayLike,
        targets: ArrayLike,
        *,
        single: complex = 0,
        double: complex = 0,
        gradient: bool = False,
        rtol: float = 1e-6,
        scheduler: Any = None,
    ) -> Array:
        """The integral of ``(single G + double dG/dn) * density`` at each of the `targets`.

        They may be however close to the surface. One that lies on it gets the principal value.

        Parameters
        ----------
        kernel, single, double
            As in `from_mesh`, but with numbers only.
        density : (n,) or (n, k) array
            Its value on each face.
        targets : (m, 3) or (m, 2) array
        gradient : bool
            Give the gradient instead, on a last axis.
        rtol : float
            The error allowed to the fast summation in each column, relative to its norm.
        scheduler : optional
            As in Dask.

        Returns
        -------
        (m,) or (m, k) array

        Examples
        --------
        A double layer of density 1 is -1 inside its curve, and 0 outside:

        >>> import numpy as np, h2dask
        >>> square = h2dask.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1], [1, 2], [2, 3], [3, 0]])
        >>> G, targets = h2dask.kernels.Laplace2D(), [[0.3, 1e-9], [0.3, -1e-9]]
        >>> np.allclose(square.potential(G, np.ones(4), targets, double=1), [-1, 0])
        True
        """
        layers = check_layers(kernel, single=single, double=double)
        check_resolution(self._vertices[self._faces], self._shapes, layers)
        targets = check_places(targets, layers, "targets")
        if layers.double:
            self._check_normals()
        if not checks.check_flag(gradient, "gradient"):
            return potential_of(self, layers, density, targets, rtol, scheduler)
        layers = Layers(kernel, adjoint=layers.single, hypersingular=layers.double)
        along = partial(potential_of, self, layers, density, targets, rtol, scheduler)
        return np.stack([*map(along, np.eye(3)[: layers.dimension])], axis=-1)

    @cached_property
    def _orientation(self) -> Orientation:
        return orientation_of(self._welded, self._shapes)

    def _describe(self, chosen: Array) -> str:
        return given.describe_face(self._vertices[self._faces], int(chosen.argmax()))

    def _check_normals(self) -> None:
        disagreeing, inward = self._orientation.disagreeing, self._orientation.inward
        remedy = "`mesh = mesh.oriented()` turns all faces outward"
        if (branching := self._orientation.branching).any():
            warn_inaccurate(
                f"the surface branches at {self._describe(branching)}, as at a fin or a wall "
                "between two volumes, so it has no outside, and double and adjoint layers will be "
                "wrong; keep only the body's boundary (in Gmsh, join volumes with BooleanUnion)"
            )
        elif disagreeing.any():
            raise ValueError(
                f"the normal of {self._describe(disagreeing)} disagrees with those of its surface"
                f"{given.and_more(disagreeing.sum())}, so double and adjoint layers would be "
                f"wrong; {remedy}"
            )
        elif inward.any():
            warn(  # it may be meant, for a problem inside
                f"the normals of the closed surface with {self._describe(inward)} point inward, "
                f"which changes the sign of double and adjoint layers; {remedy}"
            )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def check_mesh(mesh: Any, dimension: int | None = None) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh is a {type(mesh).__module__}.{type(mesh).__name__}; pass "
            "`h2dask.Mesh(vertices, faces)` or `h2dask.Mesh.read(path)`"
        )
    if dimension not in (None, mesh.centers.shape[1]):
        raise ValueError(
            "the mesh is a curve in 2D; pass a surface, or set the problem up by `from_mesh`"
        )
    return mesh


def source_on(mesh: Mesh, layers: Layers) -> MeshSource:
    """The entries, in the mesh's order."""
    order, faces = np.arange(len(mesh)), faces_of(mesh._shapes, layers)
    return MeshSource(order, layers, faces, symmetric=False, is_complex=layers.is_complex)


def potential_of(
    mesh: Mesh,
    layers: Layers,
    density: ArrayLike,
    targets: Array,
    rtol: float,
    scheduler: Any = None,
    normal: ArrayLike = (0, 0, 0),
) -> Array:
    """`Mesh.potential` after its checks. Derivatives at the targets are along `normal`."""
    source = source_on(mesh, layers)
    # Entries are means over faces, so that small faces do not pass for small entries.
    source = replace(
        source,
        order=np.arange(len(mesh) + len(targets)),
        faces=with_targets(source.faces, targets, normal),
        symmetric=True,
        scale=np.r_[1 / mesh.areas, np.ones(len(targets))],
    )
    places = np.concatenate([mesh.centers, targets])
    return layer_sums(source, places, mesh.areas, density, rtol, scheduler)
