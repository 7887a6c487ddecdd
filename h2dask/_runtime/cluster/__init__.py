"""What only a distributed cluster needs: submission, halos, placement and recovery."""
