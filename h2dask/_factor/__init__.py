"""Strong recursive skeletonization: factoring, solving, and their graphs."""
