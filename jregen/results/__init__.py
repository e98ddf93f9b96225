"""From running sums to estimates, intervals and statuses."""
