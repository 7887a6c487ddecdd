"""Every public callable explains its parameters and its result, and has an example that runs."""

import doctest
import inspect
import re
import warnings

import pytest

import h2dask
from h2dask._profile.profile import Profile

# These are what functions return, and users do not call their constructors.
RESULTS = h2dask.H2Matrix, h2dask.Factorization, h2dask.gallery.Problem, Profile


def is_ours(function):
    """scikit-learn adds methods of its own to our classes, which have no source."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and code.co_filename.startswith(tuple(h2dask.__path__))


def public_callables():
    found = {"Profile": Profile, "Kernel.__call__": h2dask.kernels.Kernel.__call__}
    for module in h2dask, h2dask.dashboard, h2dask.gallery, h2dask.gp, h2dask.kernels:
        found |= {name: x for name in module.__all__ if callable(x := getattr(module, name))}
    for owner, kind in list(found.items()):
        for name, member in inspect.getmembers(kind, inspect.isroutine):
            if inspect.isclass(kind) and not name.startswith("_") and is_ours(member):
                found[f"{owner}.{name}"] = member
    return found


PUBLIC = public_callables()


def sections(thing):
    """The text under each heading. A class does not get by with the docstring of its base."""
    _, *parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(thing.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def faults(thing):
    found, is_called = sections(thing), thing not in (*RESULTS, h2dask.AccuracyWarning)
    signature = inspect.signature(thing) if is_called else inspect.Signature()
    entries = re.findall(r"(?m)^\S[^:\n]*", found.get("Parameters", ""))
    described = {name for entry in entries for name in re.findall(r"\w+", entry)}
    wrong = described ^ (signature.parameters.keys() - {"self"})
    if not (inspect.isclass(thing) or signature.return_annotation is None or "Returns" in found):
        wrong.add("Returns")
    return wrong if ">>> " in found.get("Examples", "") else wrong | {"Examples"}


def test_every_public_callable_has_parameters_returns_and_an_example():
    assert {"solve", "Mesh.read", "GaussianProcess.score", "Profile.to_html"} <= PUBLIC.keys()
    assert {name: wrong for name, thing in PUBLIC.items() if (wrong := faults(thing))} == {}


def test_what_a_docstring_lacks_is_noticed():
    def scaled(x, factor) -> float:
        """Scale a number.

        Parameters
        ----------
        x, gone : float
            It is multiplied by the factor.
        """

    assert faults(scaled) == {"factor", "gone", "Returns", "Examples"}


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name):
    """Each runs by itself, with only the names that it imports."""
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    report, runner = [], doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with warnings.catch_warnings(action="error", category=UserWarning):
        failed, attempted = runner.run(example, out=report.append)
    assert attempted and not failed, "".join(report)
