"""Channel estimation at one array: from a snapshot to paths with covariances."""
