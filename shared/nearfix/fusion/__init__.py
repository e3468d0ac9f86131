"""Cooperative localization: from the stations' reports to a fix, and from the fix to priors."""
