"""Problem files, sweeps, comparisons and parallel runs."""
