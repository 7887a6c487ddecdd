"""Water waves around a floating barge, with the entries of a real boundary element code.

    python examples/water_waves.py [--n 1500]

It needs Capytaine: pip install capytaine. Capytaine integrates the free-surface Green's
function over panels; h2dask asks it for some blocks, and solves for the sources that make the hull
heave. The answer is compared with Capytaine's own, from the dense matrix.
"""

import argparse
import time
from types import SimpleNamespace

import capytaine
import numpy as np

import h2dask

LENGTH, BEAM, DRAFT, WAVENUMBER = 60.0, 10.0, 4.0, 0.2  # in meters

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", type=int, default=1500, help="about how many panels")
size = np.array([LENGTH, BEAM, DRAFT])
side = np.sqrt((LENGTH * BEAM + 2 * DRAFT * (LENGTH + BEAM)) / parser.parse_args().n)
hull = capytaine.mesh_parallelepiped(
    size, (0, 0, -DRAFT / 2), np.round(size / side).astype(int), missing_sides={"top"}
)
body = capytaine.FloatingBody(hull, capytaine.rigid_body_dofs(rotation_center=(0, 0, 0)))
problem = capytaine.RadiationProblem(body=body, radiating_dof="Heave", wavenumber=WAVENUMBER)
green = capytaine.Delhommeau()
names = "faces", "faces_centers", "faces_normals", "faces_areas", "faces_radiuses"
facts = {name: getattr(hull, name) for name in names}


def panels(chosen):
    """What the Green's function reads of a mesh. A real one would take far longer to make."""
    return SimpleNamespace(
        **{name: values[chosen] for name, values in facts.items()},
        vertices=hull.vertices,
        nb_faces=len(chosen),
        quadrature_points=[part[chosen] for part in hull.quadrature_points],
    )


def entries(rows, cols):
    """The normal velocity at the rows' centers from sources on the columns' panels."""
    _, block = green.evaluate(
        panels(rows), panels(cols), wavenumber=WAVENUMBER, diagonal_term_in_double_layer=False
    )
    return block


start = time.perf_counter()
K = h2dask.from_entries(hull.faces_centers, entries, symmetric=False, correction=0.5)
sources = h2dask.factorize(K).solve(problem.boundary_condition)
middle = time.perf_counter()
dense = capytaine.BEMSolver(green_function=green).solve(problem).sources

print(K)
print(f"h2dask took {middle - start:.1f} s, and Capytaine {time.perf_counter() - middle:.1f} s")
print(f"the sources differ by {np.linalg.norm(sources - dense) / np.linalg.norm(dense):.1e}")
