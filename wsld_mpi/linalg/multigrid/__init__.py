"""The multigrid preconditioner of the whole grid."""
