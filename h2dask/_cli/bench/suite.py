"""The tables of cases: `h2dask bench suite`, `accuracy` and `kriging`."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from h2dask._cli.bench import cores, jobs, peers
from h2dask._cli.bench.harness import Case, add_groups, add_options, run_cases

Run = Callable[[argparse.Namespace], None]
_SITES = {"heaton": 105_569, "argo": 32_436, "california": 20_640}


def solving(name: str, n: int, rtol: float = 1e-6) -> Case:
    return Case(f"`solve(rtol={rtol:.0e})`, {name}", partial(jobs.solving, name, rtol), n)


def factoring(name: str, n: int) -> Case:
    return Case(f"`from_kernel`, `factorize`, {name}", partial(jobs.factoring, name), n)


def _scattering(wavelengths: int, n: int = 20_000) -> Case:
    return Case(f"Scattering, {wavelengths} wavelengths", partial(jobs.scattering, wavelengths), n)


def _added_masses(faces: str) -> list[Case]:
    both = (partial(job, faces == "triangles") for job in (jobs.moving, peers.capytaine_masses))
    return [
        Case(f"Added mass, {faces}", next(both), 10_000),
        Case("By Capytaine", next(both), 10_000, "capytaine"),
    ]


_2D, _3D = "covariance-2d", "covariance-3d"
_WHOLE_JOBS = (
    solving(_2D, 1 << 18),
    solving(_3D, 1 << 15),
    factoring(_2D, 1 << 18),
    factoring(_3D, 1 << 15),
)
_SERIES = solving(_2D, 1 << 15), solving(_3D, 1 << 13), factoring(_2D, 1 << 15)
_GROUPS = {
    "jobs": [
        *_WHOLE_JOBS,
        solving("distance-3d", 1 << 15, 1e-4),
        solving("spherical-2d", 30_000, 1e-4),
    ],
    "scaling": [first._replace(n=first.n << power) for first in _SERIES for power in (0, 2, 4)],
    "peers": [
        factoring(_2D, 1 << 14),
        Case("By dense Cholesky", partial(peers.dense_cholesky, _2D), 1 << 14),
        Case("By george's HODLR", partial(peers.george_hodlr, _2D), 1 << 14, "george"),
        solving("distance-3d", 1 << 15, 1e-4),
        Case("By ferreus_rbf", partial(peers.ferreus, True), 1 << 15, "ferreus_rbf"),
    ],
    "surfaces": [
        *map(_scattering, (4, 8, 16)),
        Case("By dense LU", partial(peers.dense_lu, 4), 20_000),
        _scattering(4, 1 << 17),
    ],
    "meshes": [
        Case("A cube's charge, `from_mesh`", partial(jobs.charging, False), 50_700),
        Case("By `from_surface`", partial(jobs.charging, True), 50_700),
        Case("A cube's charge, `from_mesh`", partial(jobs.charging, False), 248_832),
        *_added_masses("triangles"),
        *_added_masses("warped quadrilaterals"),
    ],
    "sound": [
        *(Case(f"`bem.scatter`, {x}", partial(jobs.sounding, x), 50_700) for x in ("hard", "soft")),
        Case("The check of the geometry", partial(jobs.sounding, None), 50_700),
    ],
    "start": [
        Case("The first process after installing", partial(jobs.starting, True), 4096),
        Case("A later process", partial(jobs.starting, False), 4096),
    ],
    "cores": [
        *_WHOLE_JOBS,
        _scattering(2),
        Case("A fit like Heaton's", partial(jobs.fitting, None), 105_569),
    ],
    "threads": list(_WHOLE_JOBS[:2]),
}
_LARGE = [solving(_3D, 1 << 20, 1e-4), solving(_2D, 1 << 22, 1e-4)]


def speed(parser: argparse.ArgumentParser) -> Run:
    add_groups(parser, _GROUPS, _GROUPS)
    add_options(parser, repeats=3, shrink=0)
    parser.add_argument("--large", action="store_true", help="add millions of points (15 GB)")

    def run(o: argparse.Namespace) -> None:
        for name in o.only:
            table: Any = {"cores": cores.print_bounds, "threads": cores.print_gains}.get(name)
            (table or run_cases)(name, [x.shrunk(o.shrink) for x in _GROUPS[name]], o.repeats)
        if o.large:
            run_cases("large", [case.shrunk(o.shrink) for case in _LARGE])

    return run


def accuracy(parser: argparse.ArgumentParser) -> Run:
    about = f"{', '.join(_SITES)}; or as in 2d:16, the paper's covariance on 2**16 points"
    parser.add_argument("cases", nargs="+", help=about)
    parser.add_argument("--logdet", action="store_true", help="compare with ten times tighter")
    add_options(parser, data=".")

    def case(name: str, o: argparse.Namespace) -> Case:
        dimension, _, power = name.partition(":")
        if name not in _SITES and not (dimension in ("2d", "3d") and power.isdecimal()):
            parser.error(f"there is no case {name}")
        given = f"covariance-{dimension}" if power else name
        make = partial(jobs.judged_factoring, given, folder=o.data, with_logdet=o.logdet)
        return Case(name, make, _SITES.get(name) or 1 << int(power))

    return lambda o: run_cases("accuracy", [case(name, o) for name in o.cases])


def kriging(parser: argparse.ArgumentParser) -> Run:
    add_options(parser, data=None, shrink=0)

    def run(o: argparse.Namespace) -> None:
        n = _SITES["heaton"]
        with_data = [
            Case("Heaton, `optimize=True`", partial(jobs.fitting, o.data), n),
            Case("By GPBoost", partial(peers.gpboost_fit, o.data), n, "gpboost"),
            Case("Heaton, means and deviations", partial(jobs.predicting, o.data), n),
        ]
        others = [
            Case("Fit, 500 x 500 means and deviations", partial(jobs.mapping, 500, True), 20_000),
            Case("Fit, a million means", partial(jobs.mapping, 1000, False), 20_000),
            Case("`Power(1)`, noisy sines in 3D", jobs.interpolating, 1 << 15),
            Case("By ferreus_rbf", partial(peers.ferreus, False), 1 << 15, "ferreus_rbf"),
        ]
        run_cases("kriging", [x.shrunk(o.shrink) for x in with_data * bool(o.data) + others])

    return run
