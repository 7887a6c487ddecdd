"""The GPU back end: a tape of commands, and the kernels that run them. `tape` says how."""
