# Gives every scheduler that reads this file the h2dask page, whatever starts it.
# Copy it into ~/.config/dask/ or /etc/dask/, or name it in the variable DASK_CONFIG.

distributed:
  scheduler:
    # Source text, not a path, so that the file works wherever it is copied.
    preload:
      - |
        import h2dask

        def dask_setup(scheduler):
            h2dask.dashboard.install(scheduler)
    dashboard:
      status:
        # Dask's 1,000 would show only the end of a large factorization in the task stream.
        task-stream-length: 5000

h2dask:
  # Progress bars and the compilation notice: true, false, or null for terminals and notebooks only.
  progress: null
