"""`python -m h2dask` is the `h2dask` command."""

import sys

from h2dask._cli import main

if __name__ == "__main__":
    sys.exit(main())
