"""An H² matrix that other code built: its layout, its checks, and its way in."""
