"""Take the picture in the documentation. Needs Playwright, and Chromium on PATH."""

import argparse
import shutil
from pathlib import Path

from distributed import Client
from playwright.sync_api import sync_playwright

import h2dask


def main() -> None:
    picture = Path(__file__).parents[1] / "docs" / "images" / "dashboard.png"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="covariance-2d")
    parser.add_argument("--n", type=int, default=2**18)
    parser.add_argument("--output", type=Path, default=picture)
    options = parser.parse_args()
    problem = h2dask.gallery.problem(options.problem, options.n)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        url = h2dask.dashboard.install(client)
        A = problem.build()
        for _ in range(2):  # the first loads the kernels
            h2dask.factorize(A, problem.factor_tol)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            tab = browser.new_page(viewport={"width": 1400, "height": 900})
            tab.goto(url)
            tab.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
            tab.screenshot(path=options.output, full_page=True)


if __name__ == "__main__":
    main()
