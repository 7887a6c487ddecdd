"""A plane wave scatters from a sound-soft sphere, on finer and finer meshes.

    python examples/scattering.py [--n 16000] [--wavenumber 6] [--output scattering.png]

The scattered wave is sought as u = (D - i k S) s, with double and single layers D and S of one
density s. Unlike either alone, this combined field has no resonances. It must cancel the incoming
wave on the surface: (1/2 + D - i k S) s = -exp(i k z). The picture needs matplotlib.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import coo_array, diags_array
from scipy.spatial import ConvexHull, KDTree
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import h2dask

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", type=int, default=16_000, help="triangles of the finest mesh")
parser.add_argument("--wavenumber", type=float, default=6.0, help="the sphere's radius is 1")
parser.add_argument("--output", default="scattering.png")
arguments = parser.parse_args()
k = arguments.wavenumber
G, layers = h2dask.kernels.Wave3D(k), {"double": 1, "single": -1j * k}


def mesh(count):
    """Triangles' corners, centers, outward normals and areas, on a spiral of vertices."""
    height = np.linspace(-1, 1, count + 5)[1::2]
    around = np.sqrt(1 - height**2) * np.exp(2.399963j * np.arange(len(height)))
    vertices = np.column_stack([around.real, around.imag, height])
    hull = ConvexHull(vertices)
    a, b, c = corners = vertices[hull.simplices.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return corners, corners.mean(axis=0), hull.equations[:, :3], areas


def combined_field(x, y, normals):
    r = np.linalg.norm(x - y, axis=1)
    slope = (1 / r - 1j * k) * ((x - y) * normals).sum(axis=1) / r
    return (slope - 1j * k) * np.exp(1j * k * r) / (4 * np.pi * r)


def correction(corners, centers, normals, areas):
    """The jump, and better integrals where one point for each triangle is too few."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    nodes, weights = (nodes + 1) / 2, weights / 2

    def integrals(i, j):
        """Over triangles j from centers i. The rule's weights vanish toward the center, which
        cancels a triangle's own singularity."""
        total, x, y, normal = 0, centers[i], centers[j], normals[j]
        for a, b in zip(corners[:, j], np.roll(corners, 1, axis=0)[:, j], strict=True):
            for s, t in np.ndindex(len(nodes), len(nodes)):
                place = y + nodes[s] * (a + nodes[t] * (b - a) - y)
                total += weights[s] * weights[t] * nodes[s] * combined_field(x, place, normal)
        return 2 / 3 * areas[j] * total

    pairs = KDTree(centers).query_pairs(2 * np.sqrt(areas.mean()), output_type="ndarray")
    i, j = np.vstack([pairs, pairs[:, ::-1]]).T
    gains = integrals(i, j) - areas[j] * combined_field(centers[i], centers[j], normals[j])
    own = np.arange(len(areas))
    return coo_array((gains, (i, j)), (len(own), len(own))) + diags_array(0.5 + integrals(own, own))


def series(x):
    """The exact scattered wave."""
    r, m = np.linalg.norm(x, axis=1), np.arange(int(k + 4 * k ** (1 / 3) + 10))[:, None]
    at_x, at_one = (spherical_jn(m, z) + 1j * spherical_yn(m, z) for z in (k * r, k))
    amplitudes = -(2 * m + 1) * 1j**m * spherical_jn(m, k) / at_one
    return (amplitudes * at_x * eval_legendre(m, x[:, 2] / r)).sum(axis=0)


z, x = np.meshgrid(np.linspace(-3, 5, 240), np.linspace(-3, 3, 180))
outside = np.hypot(x, z) > 1.05
targets = np.column_stack([x[outside], 0 * x[outside], z[outside]])
exact = series(targets)
for count in arguments.n // 16, arguments.n // 4, arguments.n:
    corners, centers, normals, areas = mesh(count)
    near = correction(corners, centers, normals, areas)
    A = h2dask.from_surface(centers, normals, areas, G, **layers, correction=near)
    density = h2dask.factorize(A).solve(-np.exp(1j * k * centers[:, 2]))
    wave = h2dask.potential(centers, normals, areas, G, density, targets, **layers)
    error = np.linalg.norm(wave - exact) / np.linalg.norm(exact)
    print(f"{len(areas):6} triangles: error {error:.1e}")

total, off = np.full((2, *x.shape), np.nan, complex)
total[outside], off[outside] = wave + np.exp(1j * k * targets[:, 2]), wave - exact
views = {
    "The wave, real part": (total.real, {"cmap": "RdBu_r", "vmin": -2, "vmax": 2}),
    "Its modulus": (abs(total), {"cmap": "viridis"}),
    "Error against the series": (abs(off), {"cmap": "magma", "vmin": 0}),
}
figure = Figure((13, 3.2), 80, layout="constrained")
for axes, (title, (image, colors)) in zip(figure.subplots(1, 3), views.items(), strict=True):
    figure.colorbar(axes.imshow(image, origin="lower", extent=(-3, 5, -3, 3), **colors))
    axes.set(title=title, xlabel="z", ylabel="x", facecolor="0.6")
figure.savefig(arguments.output)
print(f"wrote {arguments.output}")
