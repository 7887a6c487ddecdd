"""What each built-in kernel must do. They are found, not listed, so a new one is tested too."""

import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from h2dask import kernels
from h2dask._entries.source import KernelSource
from h2dask._storage.matrix import describe_kernel, restore_kernel
from h2dask.kernels._covariances import _Covariance
from h2dask.kernels._kernels import FromTerms
from h2dask.kernels._radial import formula_of
from h2dask.kernels._terms import Factor, Shape, evaluate, has_kink, is_definite

DOCS = Path(__file__).parents[2] / "docs"
POINTS = 3 * np.random.default_rng(0).random((60, 2))


def descendants(kind):
    for each in kind.__subclasses__():
        yield from (each, *descendants(each))


def example(kind):
    """No number is left at its default, so that none can be dropped unseen."""
    numbers = [f for f in fields(kind) if f.default is not None]
    return kind(**{f.name: 0.7 + 0.1 * place for place, f in enumerate(numbers)})


KERNELS = [
    example(kind)
    for kind in descendants(kernels.Kernel)
    if kind.__module__.startswith("h2dask.") and kind.__name__[0] != "_" and kind is not FromTerms
]
REAL = [kernel for kernel in KERNELS if not kernel._is_complex]


def each_of(examples):
    return pytest.mark.parametrize("kernel", examples, ids=lambda kernel: type(kernel).__name__)


def test_all_are_exported():
    assert {type(kernel).__name__ for kernel in KERNELS} == {*kernels.__all__} - {"Kernel"}


@pytest.mark.parametrize(
    "shape", sorted({*Shape} - {Shape.COREGIONAL}), ids=lambda shape: shape.name
)
def test_a_shape_is_the_same_on_vectors_and_in_numpy(shape):
    terms, n = [[Factor(shape, 1.3, parameter=0.8)]], len(POINTS)
    expected = evaluate(terms, POINTS, POINTS)
    source = KernelSource(np.arange(n), POINTS, FromTerms.of(terms), is_complex=terms[0][0].is_wave)
    object.__setattr__(source, "_call", None)  # no falling back
    assert_allclose(source.block(source.order, source.order), expected, rtol=1e-12, atol=1e-13)


def test_a_shape_without_a_formula_on_vectors_is_refused():
    with pytest.raises(NotImplementedError, match="HANKEL.*_radial.py"):
        formula_of(Factor(Shape.HANKEL, 1.0))


@each_of(KERNELS)
def test_the_covariances_are_known_to_be_definite(kernel):
    assert is_definite(kernel._terms()) == isinstance(kernel, _Covariance), "see _DEFINITE"
    if isinstance(kernel, _Covariance):
        assert np.linalg.eigvalsh(kernel(POINTS, POINTS))[0] > -1e-12


@each_of(KERNELS)
def test_one_that_ends_is_known_to_have_a_kink(kernel):
    assert has_kink(kernel._terms()) == (kernel([0.0], [3.0]).item() == 0)


@each_of(REAL)
def test_it_is_stored_as_the_format_says(kernel):
    stored = json.loads(json.dumps(describe_kernel(kernel)))
    assert restore_kernel(stored) == kernel
    section = (DOCS / "format.md").read_text().split("## Kernel")[1].split("\n## ")[0]
    assert {stored["type"], *stored} <= {*re.findall(r"`(\w+)`", section)}, "see docs/format.md"


@each_of(KERNELS)
def test_it_is_in_the_reference(kernel):
    assert f"`{type(kernel).__name__}(" in (DOCS / "api.md").read_text()


def test_the_stored_names_stay():
    turned = {"length": [1.0, 2.0], "variance": 3.0, "angles": 30.0}
    log, inverse = {"type": "laplace2d"}, {"type": "laplace3d"}
    a, b = kernels.Laplace2D(), kernels.Laplace3D()
    stored = {
        kernels.Exponential(**turned): {"type": "exponential", **turned},
        kernels.Gaussian(**turned): {"type": "gaussian", **turned},
        kernels.Spherical(**turned): {"type": "spherical", **turned},
        kernels.Matern(1, np.inf): {"type": "matern", "length": 1, "nu": "inf", "variance": 1},
        kernels.Power(1.5, 2): {"type": "power", "exponent": 1.5, "scale": 2},
        kernels.ThinPlate(2): {"type": "thinplate", "scale": 2},
        kernels.Helmholtz3D(2): {"type": "helmholtz3d", "wavenumber": 2},
        a + b: {"type": "sum", "left": log, "right": inverse},
        a * b: {"type": "product", "left": log, "right": inverse},
        2 * a: {"type": "scaled", "factor": 2, "kernel": log},
    }
    for kernel, description in stored.items():
        assert describe_kernel(kernel) == description and restore_kernel(description) == kernel
